"""Hand-vectorised C with OpenMP."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.peers.shared import YEARS, draw, summarise

FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp", "-shared", "-fPIC"]


@cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["gcc", *FLAGS, Path(__file__).with_name("recovery.c"), "-o", f"{folder}/recovery.so"], check=True
        )
        return ctypes.CDLL(f"{folder}/recovery.so")


def lake_erie(members: int) -> list[float]:
    year, final = np.empty((2, members))
    _library().recovery(ctypes.c_long(members), *(x.ctypes for x in (*draw("lake-erie", members), year, final)))
    return summarise(np.where(year > YEARS, np.nan, year), final)
