"""The work to time, who does it, and the targets."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from benchmarks import commands


class Contender(NamedTuple):
    """`call(seed)` gives its answer, or a dict of `answer`, `work` (1 unless stated) and perhaps `seconds`."""

    name: str
    call: Callable[[int], Any]
    target: float | None = None
    """The least acceptable ratio of the first contender's speed to this one's."""
    repeats: int = 5


class Case(NamedTuple):
    """The first contender is jaxpop. Answers must agree within `tolerance`, relative and absolute."""

    title: str
    contenders: list[Contender]
    tolerance: tuple[float, float] = (0.01, 0)
    most_megabytes: int | None = None


def _call(module: str, function: str, *args: Any, seeded: bool = False, **options: Any) -> Callable[[int], Any]:
    """Imports wait until the call, so that each process holds one contender's libraries."""
    package = "benchmarks" if module == "jaxpop" else "benchmarks.peers"
    return lambda seed: getattr(import_module(f"{package}.with_{module}"), function)(*args, *[seed] * seeded, **options)


def _ensemble(title: str, run: str, model: str, members: int, targets: dict[str, float], **settings: Any) -> Case:
    noisy = {"binomial": True} if "noise" in settings else {}
    peers = [
        Contender(name, _call(name.lower(), model, members, **noisy), target, 2 if name == "NumPy" else 9)
        for name, target in targets.items()
    ]
    return Case(title, [Contender("jaxpop", _call("jaxpop", "ensemble", run, members, **settings), repeats=9), *peers])


def _against_numba(title: str, function: str, members: int, tolerance: float = 0.01, **options: str) -> Case:
    contenders = [
        Contender("jaxpop", _call("jaxpop", function, members, **options), repeats=9),
        Contender("Numba", _call("numba", function, members, **options), 1.5, repeats=9),
    ]
    return Case(title, contenders, (tolerance, 0))


def _fit(run: str) -> Case:
    contenders = [
        Contender("jaxpop", _call("jaxpop", "fit", run, seeded=True), repeats=3),
        Contender("nutpie with PyMC", _call("nutpie", "fit", run, seeded=True, adaptation="diag"), None, 0),
        Contender("nutpie, low-rank metric", _call("nutpie", "fit", run, seeded=True, adaptation="low_rank"), None, 0),
        Contender("NumPyro under `jax.jit`", _call("numpyro", "fit", run, seeded=True), 8, 1),
        Contender("Stan defaults", _call("stan", "fit", run, seeded=True, metric="diag_e"), 5, 0),
        Contender("Stan, dense metric", _call("stan", "fit", run, seeded=True, metric="dense_e"), None, 0),
    ]
    return Case(f"`{run}` fit, ESS per second", contenders, (0.05, 0))


def _sites(module: str, count: int, counted: bool = True, **options: bool) -> Callable[[int], Any]:
    initial = np.repeat([10, 20, 40, 80], 3)
    emigrants = np.random.default_rng(0).binomial(initial, initial / 200, (1000, len(initial)))[:count]
    fits = _call(module, "emigration_fits", initial, emigrants, **options)
    return lambda seed: {"answer": fits(seed)[:3], "work": count if counted else 1}


def _tenfold(title: str, call: Callable[[int], Callable[[int], Any]], repeats: int = 5) -> Case:
    contenders = [
        Contender("jaxpop, ten times as many", call(10), repeats=repeats),
        Contender("jaxpop", call(1), 1 / 12, repeats),
    ]
    return Case(title, contenders, (0.05, 0))


def _whole(name: str, function: Callable[..., Any], *arguments: Any, repeats: int = 0) -> Contender:
    return Contender(name, lambda seed: function(*arguments), repeats=repeats)


def _within(title: str, seconds: float, *contenders: Contender) -> Case:
    limit = Contender(f"a limit of {seconds} s", lambda seed: {"answer": [0], "seconds": seconds}, 1, 0)
    return Case(title, [*contenders, limit])


def _floors(title: str, most: float, contender: Contender) -> Case:
    return Case(title, [contender, Contender("the floor", lambda seed: commands.floor(), 1 / most)])


def _ages(count: int) -> list[str]:
    values = "survivorship=constant", "survival=Uniform(0.8, 0.95)", "fecundity=0.15", "steps=100"
    return commands.labelled("leslie", "stages", count, *values)


def _memory(title: str, *arguments: Any) -> Case:
    return Case(title, [_whole("jaxpop", commands.many_trials, *arguments)], most_megabytes=1000)


_RANGES = {
    "r": (0.3, 1.2),
    "initial": (1, 20),
    "immigration": (0.6, 2.6),
    "toxicity": (0.25, 0.75),
    "toxicity_years": (10, 30),
    "competition": (0.00009, 0.00011),
    "predation": (3, 26),
}
_FIT = "fit", "competition"
_LAKE = "ensemble", "lake-erie", f"--members={2**20}"
_SPECIES = commands.labelled("community", "species", 30, "r=Uniform(0.5, 1)", "interaction=Uniform(-0.002, -0.001)")
_STAGES = commands.labelled("matrix", "stages", 100, "survival=Uniform(0.7, 0.9)", "fecundity=Uniform(0, 0.4)")
_BOTH = {"Numba": 2.0, "NumPy": 2.0}

CASES = {
    "lake-erie": _ensemble(
        "Lake Erie, 2²⁰ members × 100 years", "lake-erie", "lake_erie", 2**20, {"Numba": 3, "NumPy": 25, "C": 0.5}
    ),
    "leslie": _ensemble("`leslie`, 2²⁰ members × 100 steps", "survivorship", "leslie", 2**20, _BOTH, steps=100),
    "degree-day": _ensemble(
        "`degree_day`, 2¹⁶ members × 275 days", "season", "degree_day", 2**16, {"Numba": 1.5, "NumPy": 2}
    ),
    "dispersal": _ensemble("`dispersal`, 2²⁰ members × 100 steps", "emigration", "dispersal", 2**20, _BOTH),
    "binomial": _ensemble(
        "`dispersal`, binomial, 2¹⁷ members", "emigration", "dispersal", 2**17, _BOTH, noise="binomial"
    ),
    "community": _against_numba("`community`, 4 species, 2²⁰ members × 100 steps", "community", 2**20),
    "matrix": _against_numba("`matrix`, 8 stages, 2²⁰ members × 100 steps", "matrix", 2**20),
    "matrices": _against_numba("`matrix`, a set of 4, 2²⁰ members × 100 steps", "matrices", 2**20),
    "whole-animals": _against_numba("`matrix`, demographic, 2¹⁶ members", "matrix", 2**16, 0.1, noise="demographic"),
    "power": Case(
        "Power, 10⁶ experiments",
        [
            Contender("jaxpop", _call("jaxpop", "power", 10**6)),
            Contender("NumPy and SciPy", _call("numpy", "power", 10**6), 4, 3),
        ],
        (0, 0.003),
    ),
    "sobol": Case(
        "Sobol, Lake Erie without hypoxia, 2¹⁶ samples",
        [
            Contender("jaxpop", _call("jaxpop", "sobol", 2**16, _RANGES)),
            Contender("SALib and NumPy", _call("numpy", "salib", 2**16, _RANGES), 20, 2),
        ],
        (0, 0.03),
    ),
    "season": _fit("season"),
    "competition": _fit("competition"),
    "sites": Case(
        "1,000 emigration fits, fits per second",
        [
            Contender("jaxpop", _sites("jaxpop", 1000), repeats=2),
            Contender("NumPyro loop under `jax.jit`, timed on 100", _sites("numpyro", 100), 10, 1),
            Contender("the same on one core", _sites("numpyro", 100, one_core=True), 10, 1),
        ],
        (0.02, 0),
    ),
    "filter": Case(
        "Ricker particle filter, particle-steps per second",
        [
            Contender("jaxpop", _call("jaxpop", "ricker", 1000, 4000, seeded=True)),
            Contender("pypomp", _call("pypomp", "ricker", 1000, 200, seeded=True), 8),
            Contender("C", _call("c_filter", "ricker", 1000, 4000, seeded=True), 0.6),
        ],
        (0, 0.1),
    ),
    "ricker": Case(
        "Ricker posterior, ESS per second",
        [
            Contender("jaxpop", _call("jaxpop", "ricker_posterior", seeded=True), repeats=3),
            Contender("pypomp's particle MCMC", _call("pypomp", "ricker_posterior", seeded=True), 10, 0),
        ],
        (0.03, 0),
    ),
    "theta-logistic": Case(
        "Theta-logistic posterior, ESS per second",
        [
            Contender("jaxpop", _call("jaxpop", "theta_logistic", seeded=True), repeats=3),
            Contender("JAGS", _call("jags", "theta_logistic", seeded=True), 10, 1),
        ],
        (0.1, 0),
    ),
    "laplace": Case(
        "Theta-logistic, marginal Laplace",
        [
            Contender("jaxpop", _call("jaxpop", "theta_logistic_approximation")),
            Contender("jaxpop's whole call, with its checks", _call("jaxpop", "theta_logistic_laplace")),
            Contender("TMB", _call("tmb", "theta_logistic"), 1 / 3),
        ],
    ),
    "members": _tenfold("From 10⁶ to 10⁷ members", lambda n: _call("jaxpop", "ensemble", "lake-erie", n * 10**6)),
    "steps": _tenfold(
        "From 100 to 1,000 steps", lambda n: _call("jaxpop", "ensemble", "lake-erie", 10**6, steps=n * 100)
    ),
    "stages": _tenfold("From 20 to 200 stages", lambda n: _call("jaxpop", "ages", 20 * n), 2),
    "more-sites": _tenfold("From 100 to 1,000 sites", lambda n: _sites("jaxpop", 100 * n, counted=False), 1),
    "observations": _tenfold("From 208 to 2,080 observations", lambda n: _call("jaxpop", "replicated_fit", 2 * n), 1),
    "rows": _tenfold("From 2,000 to 20,000 rows, Laplace", lambda n: _call("jaxpop", "large_first_look", 2000 * n), 1),
    "particles": _tenfold("From 1,000 to 10,000 particles", lambda n: _call("jaxpop", "one_likelihood", 1000 * n), 2),
    "help": _within("`jaxpop --help`", 0.3, _whole("jaxpop", commands.repeated, "--help", repeats=5)),
    "repeat": _floors("A repeated `fit competition`", 2.5, _whole("jaxpop", commands.repeated, *_FIT, repeats=5)),
    "first": _floors("The same with an empty cache", 6, _whole("jaxpop", commands.first, *_FIT, repeats=1)),
    "out": _floors("What `--out` adds to it", 2, _whole("jaxpop", commands.added_by_out, *_FIT)),
    "silence": _within("Its longest silence", 2, _whole("jaxpop", commands.longest_silence, *_FIT)),
    "first-ensemble": _within(
        "The first `ensemble lake-erie`, 2²⁰ members", 20, _whole("jaxpop", commands.first, *_LAKE)
    ),
    "200-ages": Case(
        "The first `leslie` ensemble",
        [
            _whole("jaxpop, 200 stages", commands.first, *_ages(200), repeats=1),
            _whole("jaxpop, 8 stages", commands.first, *_ages(8), repeats=1)._replace(target=1 / 2),
        ],
    ),
    "30-species": _within("The first ensemble of 30 species", 20, _whole("jaxpop", commands.first, *_SPECIES)),
    "100-stages": _within("The first `matrix` of 100 stages", 20, _whole("jaxpop", commands.first, *_STAGES)),
    "long-season": _within("12 sites × 5 years, to convergence", 60, _whole("jaxpop", commands.long_season)),
    "culex": _within("The Culex fit", 60, _whole("jaxpop", commands.first, "fit", commands.FITS / "culex.toml")),
    "20000-rows": _memory("A fit of 20,000 rows", 1, 20_000),
    "300-sites": _memory("A fit of 300 pooled sites", 300, 3600, "--set=groups.A=partial(site)"),
}
