"""A derivative by compressed products: one sweep over the tape for every few colors."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.coloring import Coloring
from sparsetrace.coloring._recovery import read_colors, read_stars
from sparsetrace.coloring.result import colored_rows
from sparsetrace.derivatives.limits import require_memory
from sparsetrace.detection.workers import Map
from sparsetrace.errors import WayOut
from sparsetrace.patterns.matrices import unchecked_csr
from sparsetrace.tape.evaluation.program import ColorSeed, Point, Program

MAX_PRODUCT_CELLS = 1 << 23
COLORS_PER_SWEEP = 16
PASSES_OVER_PATTERN = 16  # a coloring that needs no plan reads each of its products in one
_DIRECT = WayOut("Give a coloring with direct decompression, whose products are taken a few at a time.")

Job = tuple[str, ColorSeed]  # the side is "forward" or "reverse"


class Sweeps:
    """``workers`` is a number of threads, or a function like ``map``."""

    def __init__(self, coloring: Coloring, workers: int | Map) -> None:
        self._coloring, self._workers = coloring, workers
        self._jobs = _jobs(coloring, spread=workers != 1)

    def run(self, program: Program, point: Point, weights: np.ndarray | None) -> tuple[np.ndarray, sp.csr_array]:
        """The outputs, and the Jacobian or, with weights, the Hessian."""
        sweep, jobs = partial(_product, program, point, weights), self._jobs
        if callable(self._workers):
            return _decompress(self._coloring, jobs, self._workers(sweep, jobs))
        if min(self._workers, len(jobs)) == 1:
            return _decompress(self._coloring, jobs, map(sweep, jobs))
        with ThreadPoolExecutor(self._workers) as pool:
            # A few at a time, since products that wait for their turn take memory.
            batches = (jobs[start : start + self._workers] for start in range(0, len(jobs), self._workers))
            return _decompress(self._coloring, jobs, (done for batch in batches for done in pool.map(sweep, batch)))


def _jobs(coloring: Coloring, spread: bool) -> list[Job]:
    """Chunks of colors, each with a product of bounded size. There is always one, since it also gives the outputs."""
    jobs: list[Job] = []
    sides = ("forward", coloring.column_colors), ("reverse", coloring.row_colors)
    for (side, colors), length in zip(sides, coloring.shape, strict=True):
        colors = np.ascontiguousarray(colors, np.int32)
        count = int(colors.max(initial=-1)) + 1
        cells = 0 if spread else MAX_PRODUCT_CELLS
        if _needs_no_plan(coloring):
            cells = max(cells // 8, colored_rows(coloring).nnz // PASSES_OVER_PATTERN)
        size = COLORS_PER_SWEEP * max(1, cells // (COLORS_PER_SWEEP * max(length, 1)))
        if coloring.decompression == "substitution":  # needs all the products at once
            size = max(count, 1)
            require_memory(f"the {side} product", (length, count), _DIRECT)
        jobs += [(side, ColorSeed(colors, start, min(start + size, count))) for start in range(0, count, size)]
    return jobs or [("forward", ColorSeed(np.full(coloring.shape[1], -1, np.int32), 0, 0))]


def _needs_no_plan(coloring: Coloring) -> bool:
    return coloring.partition != "both" and (not coloring.symmetric or coloring.decompression == "direct")


def _product(program: Program, point: Point, weights: np.ndarray | None, job: Job) -> tuple[np.ndarray, np.ndarray]:
    side, seed = job
    if weights is not None:
        return program.hvp(point, seed, weights)
    return program.jvp(point, seed) if side == "forward" else program.vjp(point, seed)


def _decompress(
    coloring: Coloring, jobs: list[Job], results: Iterable[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, sp.csr_array]:
    if _needs_no_plan(coloring):
        rows = colored_rows(coloring)
        values = np.empty(rows.nnz)
        for (side, seed), result in zip(jobs, results, strict=True):
            if coloring.symmetric:
                read_stars(rows, seed.colors, seed.start, result[1], values)
            else:
                read_colors(rows, seed.colors, seed.start, result[1], side == "reverse", values)
        return result[0], unchecked_csr(values, rows.indices.copy(), rows.indptr.copy(), coloring.shape)
    whole = not any(seed.start for _, seed in jobs)
    products: dict[str, Any] = {}
    matrix = None
    for (side, seed), result in zip(jobs, results, strict=True):
        outputs, products[side] = result
        if whole:
            continue
        for color, product in enumerate(products[side].T if side == "forward" else products[side], seed.start):
            if matrix is None:
                matrix = coloring.decompress(**{side: product}, color=color)
            else:
                coloring.decompress(**{side: product}, color=color, out=matrix.data)
    return outputs, coloring.decompress(**products) if whole else matrix
