"""Time one contender in a process of its own: `python -m benchmarks.measure CASE POSITION`."""

import gc
import json
import resource
import sys
import time

from benchmarks.cases import CASES, Contender


def measure(contender: Contender) -> dict[str, object]:
    """The first call imports and compiles. The fastest of the later ones gives the speed."""
    calls = []
    for seed in range(contender.repeats + 1):
        gc.collect()  # the last result is not this call's memory
        began = time.perf_counter()
        found = contender.call(seed)
        wall = time.perf_counter() - began
        calls.append(
            {"wall": wall, "seconds": wall, "work": 1} | (found if isinstance(found, dict) else {"answer": found})
        )
    best = max(calls[1:] or calls, key=lambda call: call["work"] / call["seconds"])
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return best | {"first": calls[0]["wall"], "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10)}


if __name__ == "__main__":
    print(json.dumps(measure(CASES[sys.argv[1]].contenders[int(sys.argv[2])]), default=float))
