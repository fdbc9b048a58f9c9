from pathlib import Path

import pytest

import jaxpop

OFF = [
    part
    for name in ("immigration", "hypoxia_events", "toxicity", "competition", "predation")
    for part in ("--set", f"{name}=0")
]


def test_the_json_of_simulate_and_ensemble(cli):
    found = cli.json("simulate", "lake-erie", "--set", "r=0.3", *OFF, "--steps", 60)
    assert (found["time"], found["metrics"]["recovery_year"], found["series"]["Hexagenia"][0]) == (
        list(range(61)),
        41,
        1,
    )
    assert cli.json("simulate", "lake-erie", "--steps", 60, "--set", "r=0.01")["metrics"]["recovery_year"] is None
    found = cli.json("ensemble", "lake-erie", "--members", 1000)
    assert (found["members"], found["failed"]) == (1000, 0)
    assert list(found["metrics"]["recovery_year"]) == ["mean", "sd", "min", "max", "median", "low", "high", "undefined"]


@pytest.mark.slow
@pytest.mark.parametrize("run", ["survivorship", "development", "season", "competition", "emigration", "lake-erie"])
def test_a_copy_of_each_bundled_run_is_the_same_run(cli, run):
    assert run in cli.json("list")["runs"]
    cli.json("new", run, "copy")
    assert cli.json("check", f"copy/{run}.toml") == cli.json("check", run)
    assert "--force" in cli.error("new", run, "copy")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit emigraton", "did you mean 'emigration'"),
        ("fit emigration --set A=-3", "above 0"),
        ("fit emigration --set A=100", "every parameter is fixed"),
        ("fit emigration --set drwas=5", "did you mean 'draws'"),
        ("fit emigration --set groups.A=partial(pond)", "no column 'pond'"),
        ("fit emigration --chains 0", "chains"),
        ("fit emigration --data absent.csv", "absent.csv is not there"),
        ("fit lake-erie", "--data"),
        ("simulate lake-erie --set toxicity=1.5", "between 0 and 1"),
        ("simulate lake-erie --set predaton=1", "did you mean 'predation'"),
        ("simulate lake-erie --set r", "NAME=VALUE"),
        ("simulate lake-erie --steps many", "many"),
        ("simulate lake-erie --steps 99999999", "past the limit"),
        ("simulate season --steps 999", "275 days"),
        ("simulate season --year 2005", "2005-01-01"),
        ("ensemble lake-erie --set r=Uniform(-1,1)", "0 or more"),
        ("ensemble lake-erie --set r=Unifrom(0,1)", "did you mean 'Uniform'"),
        ("ensemble lake-erie --threshold soon", "write it like"),
        ("ensemble lake-erie --set keep=trajectories", "past the limit"),
        ("sensitivity lake-erie --metric recovery", "did you mean 'recovery_year'"),
        ("power emigration --densities 10", "two or more"),
        ("batch emigration --out job", "one piece"),
        ("batch lake-erie --out job --shard 4/3", "I/N"),
        ("analyze degree-days season", "--set base=VALUE"),
        ("report nowhere", "not there"),
        ("fti", "fti"),
        ("simulate lake-erie --set r=true", "write a number"),
        ("simulate lake-erie --set options=3", "must be a table"),
        ("check survivorship --set stages=egg,larva", "unknown stage"),
        ("check season --set stages=nymph,adult", "--set stages=A,B,C"),
        ("check survivorship --set time_step=2", "only to a time series"),
    ],
)
def test_bad_arguments_exit_2_with_one_line(cli, arguments, words):
    assert words in cli.error(*arguments.split())


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        (
            "run.toml",
            'model = "dispersal"\n[fit]\nchans = 2',
            "run.toml: unknown key in [fit] 'chans'; did you mean 'chains'",
        ),
        ("run.toml", 'model = "dispersal"\n[parameters]\nA = -1', "run.toml: parameter A = -1"),
        ("run.toml", "model = dispersal", "line 1"),
        ("run.toml", "seed = 1", "'model' is missing"),
        ("data.csv", "initial,left\n10,1", "data.csv has no column 'emigrants'"),
        ("data.csv", "initial,emigrants\n10,1\n\n20,-2", "data.csv, row 4, column 'emigrants': -2 is negative"),
        ("data.csv", "initial,emigrants\n10,11", "row 2, column 'emigrants': 11 is more"),
        ("data.csv", "initial,emigrants\n20,0.3\n10,0.2", "row 2, column 'emigrants': 0.3 is not a whole number"),
        ("data.csv", "initial,emigrants\n10,0.2", "not their share"),
        ("data.csv", "", "no rows"),
        (
            "mine.py",
            "from jaxpop.models import Dispersal\nclass M(Dispersal):\n  def step(s, p, n, now): return p.B",
            "mine.py, line 3",
        ),
    ],
)
def test_bad_files_name_the_place(cli, name, content, words):
    Path(name).write_text(content)
    assert words in cli.error("check", *(["emigration", "--data"] if name == "data.csv" else []), name)


@pytest.mark.slow
def test_a_result_is_not_overwritten_and_nor_is_a_users_file(cli):
    command = "simulate", "emigration", "--formats", "svg", "--out"
    cli.json(*command, "out")
    stored = Path("out/result.nc").read_bytes()
    assert "--force" in cli.error(*command, "out", "--set", "A=99")
    assert Path("out/result.nc").read_bytes() == stored
    assert (
        cli.json("power", "emigration", "--runs", 100, "--out", "out", "--force")["kind"]
        == jaxpop.load("out").attrs["kind"]
    )
    assert not Path("out/trajectory.csv").exists()
    Path("metrics.csv").write_text("mine")
    assert "left as it is" in cli.error(*command, ".")
    assert Path("metrics.csv").read_text() == "mine" and jaxpop.load(".").attrs["kind"] == "simulate"


def test_a_newer_or_damaged_result_is_refused(cli):
    result = jaxpop.simulate("emigration")
    result.attrs["format_version"] = 99
    result.save("new.nc")
    assert "upgrade" in cli.error("report", "new.nc")
    Path("cut.nc").write_bytes(Path("new.nc").read_bytes()[:3000])
    assert "damaged" in cli.error("report", "cut.nc")


def test_help_imports_no_numerical_library(python):
    script = "import sys, jaxpop.cli; jaxpop.cli.main(['--help']); print({'jax', 'numpy', 'pandas'} & set(sys.modules))"
    assert python("-c", script).endswith("set()\n")


def test_devices(cli):
    assert cli.json("devices")["cores"] >= 1
