"""Run jaxpop beside its peers, check that their answers agree, and print the ratios as a Markdown table."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import version
from typing import Any

import numpy as np

from benchmarks.cases import CASES


def measured(name: str, position: int, device: str) -> dict[str, Any] | None:
    """None if a peer cannot run here, as Stan cannot without rstan."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"BENCHMARK_DEVICE": device, "JAXPOP_CACHE_DIR": cache}
        command = [sys.executable, "-m", "benchmarks.measure", name, str(position)]
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        print(f"{name}: {done.stderr.strip().splitlines()[-1]}", file=sys.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def report(name: str, device: str, only_jaxpop: bool) -> bool:
    """Print one case's rows. False if jaxpop failed, or if a peer's answer differs."""
    case, ours, agreed = CASES[name], None, True
    for position, contender in enumerate(case.contenders[:1] if only_jaxpop else case.contenders):
        if (found := measured(name, position, device)) is None:
            print(f"| | {contender.name} | could not run | | | | |")
            if ours is None:
                return False
            continue
        ours = ours or found
        ratio = ours["work"] / ours["seconds"] / (found["work"] / found["seconds"])
        verdict = (
            ""
            if contender.target is None
            else f"{contender.target:.2g}×, {'met' if ratio >= contender.target else '**missed**'}"
        )
        if case.most_megabytes:
            is_met = found["megabytes"] < case.most_megabytes and found["answer"] == [0]
            verdict = f"{case.most_megabytes} MB, {'met' if is_met else '**missed**'}"
        if not np.allclose(found["answer"], ours["answer"], *case.tolerance):
            verdict, agreed = f"answers differ: {found['answer']} against {ours['answer']}", False
        rate = f" ({found['work'] / found['seconds']:.3g} per s)" if found["work"] != 1 else ""
        cells = [
            "" if position else case.title,
            contender.name,
            f"{found['seconds']:.3g}{rate}",
            f"{found['first']:.1f}",
        ]
        print(
            "|",
            " | ".join([*cells, f"{found['megabytes']:.0f}", f"{ratio:.3g}×" if position else "", verdict]),
            "|",
            flush=True,
        )
    return agreed


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of: {', '.join(CASES)}")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu", help="where jaxpop computes")
    parser.add_argument("--only-jaxpop", action="store_true", help="leave out the peers")
    arguments = parser.parse_args()
    if strange := set(arguments.cases) - CASES.keys():
        parser.error(f"no such case: {', '.join(strange)}")
    print(
        f"Python {platform.python_version()}, JAX {version('jax')}, "
        f"{os.cpu_count()} cores, device {arguments.device}.\n"
    )
    print("| work | by | seconds | first call, s | peak MB | jaxpop's lead | target |\n|---|---|---|---|---|---|---|")
    outcomes = [report(name, arguments.device, arguments.only_jaxpop) for name in arguments.cases or CASES]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
