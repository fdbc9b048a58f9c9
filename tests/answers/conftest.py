"""The runs under `data/` are simulated. Each is fitted once, stored, and loaded again as a user would."""

from functools import cache
from pathlib import Path

import pytest

import jaxpop


@pytest.fixture(scope="session")
def runs():
    return Path(__file__).parent / "data"


@pytest.fixture(scope="session")
def stored(runs, tmp_path_factory):
    @cache
    def fit(folder, name="run"):
        path = tmp_path_factory.mktemp(folder) / "fit.nc"
        jaxpop.fit(runs / folder / f"{name}.toml").save(path)
        return jaxpop.load(path)

    return fit
