"""ColPack as a peer, through a small driver that is compiled on first use."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp

PROBLEMS = {"column": "COLUMN_PARTIAL_DISTANCE_TWO", "star": "STAR", "acyclic": "ACYCLIC_FOR_INDIRECT_RECOVERY"}
# Its random order is left out, as it is seeded by the clock.
ORDERS = ["NATURAL", "LARGEST_FIRST", "SMALLEST_LAST", "INCIDENCE_DEGREE"]
GRAPH_ORDERS = [*ORDERS, "DYNAMIC_LARGEST_FIRST", *(f"DISTANCE_TWO_{order}" for order in ORDERS[1:])]


@cache
def driver() -> ctypes.CDLL | None:
    source = Path(__file__).with_name("colpack_driver.cpp")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "driver.so")
        command = ["c++", "-O2", "-shared", "-fPIC", "-fopenmp", source, "-lColPack", "-o", library]
        try:
            subprocess.run(command, check=True, capture_output=True)
            return ctypes.CDLL(str(library))
        except (OSError, subprocess.CalledProcessError):
            print("ColPack is skipped: it needs a C++ compiler and libcolpack-dev.")
            return None


def color(pattern: sp.csr_array, problem: str, order: str = "NATURAL") -> tuple[int, float]:
    """The number of colors, and the seconds that ordering and coloring took."""
    seconds = ctypes.c_double()
    indptr, indices = pattern.indptr.astype(np.intc), pattern.indices.astype(np.intc)
    arguments = (indptr.ctypes, indices.ctypes, PROBLEMS[problem].encode(), order.encode(), ctypes.byref(seconds))
    return driver().colpack_colors(*map(int, pattern.shape), *arguments), seconds.value


def fewest_colors(pattern: sp.csr_array, problem: str) -> int:
    return min(color(pattern, problem, order)[0] for order in (ORDERS if problem == "column" else GRAPH_ORDERS))
