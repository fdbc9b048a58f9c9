"""Generation time depends on which entries are births, so those are known or the guess is stated."""

import numpy as np
import pandas as pd
import pytest

import jaxpop
from jaxpop.analysis import eigen_analysis
from tests.notes import texts


def mean_age_of_mothers(matrix, births):
    values, right = np.linalg.eig(matrix)
    main = values.real.argmax()
    return float((values[main] / (np.linalg.inv(right)[main] @ births @ right[:, main])).real)


def test_the_leslie_model_knows_its_births(cli):
    options = "stages=young,old", "survivorship=constant", "fecundity=[0.7, 1.5]", "survival=0.4", "last_survival=0.6"
    found = cli.json("analyze", "eigen", "leslie", *(part for each in options for part in ("--set", each)))
    right = mean_age_of_mothers(np.array([[0.7, 1.5], [0.4, 0.6]]), np.array([[0.7, 1.5], [0, 0]]))
    assert found["metrics"]["generation_time"]["value"] == pytest.approx(right) == pytest.approx(1.879, abs=1e-3)
    assert "takes as births" not in texts(found)


def test_the_guess_of_births_is_stated_and_can_be_overruled(cli, files):
    found = cli.json("analyze", "eigen", "--data", files / "stasis.csv")
    assert found["metrics"]["generation_time"]["value"] == pytest.approx(5.258, abs=1e-3)
    assert all(words in texts(found, "warning") for words in ("mean age of mothers", "adult to juvenile", "stasis"))
    first_row = np.array([[0.5, 0, 2], [0, 0, 0], [0, 0, 0]])
    assert eigen_analysis(files / "stasis.csv", first_row)["generation_time"] == pytest.approx(3.001, abs=1e-3)


def test_births_join_the_matrix_by_name(cli, files):
    found = cli.json("analyze", "eigen", "--data", files / "plant.csv", "--set", f"births={files / 'plant-births.csv'}")
    assert found["metrics"]["generation_time"]["value"] == pytest.approx(5.985, abs=1e-3)
    births = pd.read_csv(files / "plant-births.csv", index_col=0)
    with pytest.raises(jaxpop.InputError, match="births from large to seed are not between 0 and the matrix"):
        eigen_analysis(files / "plant.csv", 2 * births)
    with pytest.raises(jaxpop.InputError, match="name them alike"):
        eigen_analysis(files / "plant.csv", births.rename(index={"seed": "bank"}, columns={"seed": "bank"}))


def test_a_broken_cycle_names_the_missing_transition(cli, files):
    found = cli.json("analyze", "eigen", "--data", files / "broken-cycle.csv")
    assert "reducible: the life cycle is broken, with no transition from b to c" in texts(found, "warning")
    assert "no fecundity" not in texts(found)
