"""Write `names-1.3.2.json` and the stored results in `format-4/`. This must be run with jaxpop 1.3.2.

    python -m tests.release.write_release_1_3_2

As with `write_release.py`, a later release never writes these files anew.
"""

import contextlib
import tarfile
import tempfile
from pathlib import Path

import jaxpop
from tests.release import cases_1_3_2, write_release

READER = {
    "stack": [["A", "B"]],
    "history": [["y1", "y2"]],
    "constants": [{"site": "a"}],
    "number_rows": ["time"],
    "date_order": ["year-first"],
    "time_zone": ["UTC"],
    "temperature_unit": ["K", "0.1C"],
    "fill_down": [["site"]],
    "replace": [{"fate": {"gone": "dead"}}],
}
FORECAST = {"start": ["end", "beginning"], "unit": ["x"], "census_gap": [2], "observation": ["poisson"]}
# The keys of a run file that came after 1.0.0.
RUN_FILE = {
    "": {
        "model": ["community", "matrix"],
        "command": ["hindcast", "viability"],
        "posterior": ["fit.nc"],
        "tables": [{"broods": {"file": "a.csv", "design": "offspring", "observation": "poisson", "censored": True}}],
        "scenarios": [{"hunted": {"harvest": 0.1, "from": 1, "until": 3}}],
    },
    "data": READER,
    "weather": READER,
    "covariates": {
        "file": ["a.csv"],
        "units": [["plot"]],
        "max_gap": [2],
        "future": ["table", "resample"],
        "period": [12],
        "start": [2001, "2001-05-01"],
    },
    "predict": FORECAST,
    "viability": FORECAST | {"members": [100], "draws": [10], "series": ["adult"], "extinction_level": [5]},
    "hindcast": {"origins": [3], "steps": [2], "chains": [1], "draws": [10]},
    "fit": {
        "censored": [True],
        "process": ["stochastic"],
        "noise_gap": [1],
        "preset": [True],
        "effects": [{"A": "scale(flow)"}],
        "method": ["particle-filter"],
        "pointwise_draws": [100],
        "particles": [128],
        "filters": [2],
    },
}


def main():
    if jaxpop.__version__ != "1.3.2":
        raise SystemExit(f"This is jaxpop {jaxpop.__version__}; only 1.3.2 may write these files.")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cases_1_3_2.write_inputs(Path(folder))
        documents = write_release.write_results(cases_1_3_2.RESULTS)
        packed = [name + suffix for suffix in (".nc", ".json") for name in cases_1_3_2.RESULTS]
        with tarfile.open(cases_1_3_2.ARCHIVE, "w:xz", preset=9) as archive:
            for name in [*packed, "tables.json"]:
                archive.add(name, filter=write_release.anonymous)
    write_release.write_names(cases_1_3_2.NAMES, RUN_FILE, documents)


if __name__ == "__main__":
    main()
