"""The files here are simulated. Each once gave a wrong number, or a refusal with the wrong cause."""

from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def files():
    return Path(__file__).parent / "data"
