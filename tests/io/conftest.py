from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def samples():
    """Simulated files in the layouts of real downloads."""
    return Path(__file__).parent / "data"
