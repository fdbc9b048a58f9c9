"""Write `names-1.0.0.json` and the stored results in `format-1/`. This must be run with jaxpop 1.0.0.

    python -m tests.release.write_release

The files record what 1.0.0 gave, so a later release never writes them anew: if a test of them fails, mend the code.
To add a case, copy `tests/release` into a checkout of 1.0.0 and run this there.

`NAME.nc` is the `result.nc` that the command of that name in `cases.py` wrote, and `NAME.json` is what it printed.
Most are packed into `others.tar.xz`, since even an empty result takes many kilobytes. `batch/` there is a finished
batch folder, and `tables.json` has the columns and the length of each result's tables.
"""

import contextlib
import json
import shutil
import tarfile
import tempfile
from pathlib import Path

import jaxpop
from tests.release import cases, names

READER = {
    "file": ["a.csv"],
    "url": ["https://example.org/a.csv"],
    "sha256": ["0" * 64],
    "credit": ["Someone"],
    "simulated": [True],
    "sheet": ["Counts"],
    "encoding": ["cp949"],
    "decimal": [".", ","],
    "date_order": ["day-first", "month-first"],
    "temperature_unit": ["C", "F"],
    "missing": [[-999]],
    "skip_rows": [[2]],
    "columns": [{"count": "Individuals"}, {"count": ["L1", "L2"]}],
    "where": [{"Year": ">= 1990"}],
    "wide": [["L1", "L2"], {"larva": ["L1", "L2"]}],
    "wide_names": ["stage"],
    "wide_values": ["count"],
    "sum_blanks": ["blank", "skip"],
    "sum": [["count"]],
    "sum_by": [["box"]],
    "duplicates": ["replicates", "first", "mean"],
}
VALUES = {"parameters": [{"immigration": 5}]}
ENSEMBLE = VALUES | {
    "members": [100],
    "metrics": [["max(density)"]],
    "thresholds": [["min(density) < 10"]],
    "band_members": [100],
    "keep": ["summaries", "members", "trajectories"],
    "precision": ["float64", "float32"],
}
# Each key of a run file, with all its values if they can be listed, and else with an example of each form.
RUN_FILE = {
    "": VALUES
    | {
        "model": ["leslie", "degree_day", "recovery", "dispersal"],
        "title": ["A title"],
        "command": ["ensemble", "fit", "sensitivity", "calibrate"],
        "seed": [1],
        "steps": [5],
        "device": ["auto", "cpu", "gpu"],
        "options": [{"noise": "binomial"}],
    },
    "data": READER,
    "weather": READER | {"year": [2001], "start": ["2001-05-01"], "end": ["2001-05-20"], "max_gap": [5]},
    "simulate": VALUES | {"metrics": [["max(density)"]]},
    "ensemble": ENSEMBLE,
    "predict": ENSEMBLE | {"start": ["end", "beginning"], "unit": ["x"]},
    "fit": VALUES
    | {
        "design": ["series", "life-table", "emigration", "development", "phenology", "fertility"],
        "observation": [name.removeprefix("check-") for name, line in cases.DOCUMENTS.items() if "observation" in line],
        "process": ["trajectory", "one-step", "state-space"],
        "first_state": ["estimated", "observed"],
        "units": [["site"]],
        "alone": [["Monoculture"]],
        "start": [0.5, "2001-05-01"],
        "time_step": [2],
        "groups": [{"A": line} for line in ("shared", "separate(site)", "partial(site)", "partial(site, centred)")],
        "by": ["site"],
        "method": ["nuts", "laplace"],
        "chains": [1],
        "draws": [10],
        "warmup": [20],
        "target_accept": [0.99],
        "retries": [0, 5],
    },
    "calibrate": {"datasets": [10], "chains": [1], "draws": [10], "target_accept": [0.99]},
    "sensitivity": VALUES
    | {
        "method": ["sobol", "morris", "elasticity", "grid"],
        "metric": ["max(density)"],
        "samples": [64],
        "grid": [{"A": [100, 200]}],
    },
    "power": VALUES
    | {
        "densities": [[10, 20, 40]],
        "replicates": [3],
        "runs": [1000],
        "wanted": [0.9],
        "level": [0.01],
        "noise": ["binomial", "poisson"],
        "label": ["density"],
    },
}


def write_json(path, content):
    Path(path).write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", "utf-8")


def write_results(commands):
    """Run these commands in the current folder, and give their documents."""
    documents, tables = {}, {}
    for name, command in commands.items():
        documents[name] = cases.document(f"{command} --out out --formats svg --force")
        result = jaxpop.load(shutil.copy("out/result.nc", f"{name}.nc"))
        write_json(f"{name}.json", documents[name])
        tables[name] = {key: {"columns": list(table), "rows": len(table)} for key, table in result.tables.items()}
    write_json("tables.json", tables)
    return documents


def write_names(path, run_file, documents):
    snapshot = {
        "python": names.python_names(),
        "abstract": names.abstract_members(),
        "models": names.model_names(),
        "commands": names.command_line(),
        "run_file": run_file,
        "json": {name: sorted(names.key_paths(document)) for name, document in documents.items()},
    }
    write_json(path, snapshot)


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def main():
    if jaxpop.__version__ != "1.0.0":
        raise SystemExit(f"This is jaxpop {jaxpop.__version__}; only 1.0.0 may write these files.")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cases.write_inputs(Path(folder))
        documents = write_results(cases.RESULTS)
        cases.document(f"{cases.BATCH} batch")
        documents |= {name: cases.document(command) for name, command in cases.DOCUMENTS.items()}
        for name in ["logistic.csv", *(name + suffix for name in cases.PLAIN for suffix in (".nc", ".json"))]:
            shutil.copy(name, cases.STORED)
        packed = [name + suffix for suffix in (".nc", ".json") for name in cases.RESULTS if name not in cases.PLAIN]
        with tarfile.open(cases.ARCHIVE, "w:xz", preset=9) as archive:
            for name in [*packed, "tables.json", "batch"]:
                archive.add(name, filter=anonymous)
    write_names(cases.NAMES, RUN_FILE, documents)


if __name__ == "__main__":
    main()
