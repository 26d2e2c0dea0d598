"""A job as its library sees it: the function, two points, and a way to time a stage and check its result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.measure import call_time, extra_time, relative_time, watch_memory
from benchmarks.results import Record
from benchmarks.suite import EVERY_WORKLOAD, OURS, SCIPY, Job

# The stage of ours whose result each stage has to match.
REFERENCES = {"fill": "later", "fresh": "later", "value": "plain"}


class Case:
    def __init__(self, job: Job, send: Callable[[Record], None], scratch: Path | None, seconds: float) -> None:
        self.job, self.send, self.scratch, self.seconds = job, send, scratch, seconds
        self.workload = EVERY_WORKLOAD[job.workload]
        self.f, self.x, self.later_x = self.workload.at(job.size)
        self.plain = partial(self.f, self.later_x)
        self.records: dict[str, Record] = {}

    def measure(
        self,
        stage: str,
        action: Callable[[], Any],
        read: Callable | None = None,
        after: tuple[str, ...] = (),
        against: Callable[[], Any] | None = None,
        beyond: Callable[[], Any] | None = None,
    ) -> Any:
        """Time the action, and return its result. Of a stage that is measured twice, the better time counts.

        ``read`` is not timed: it turns the result into a matrix to check, or a number of colors. The stage includes
        the time of the stages ``after``, which spares a second build. It is also timed in turns with ``against``, for
        a ratio, and with ``beyond``, for a difference.
        """
        if self.job.only and stage not in (self.job.only, "plain"):
            return None
        memory = watch_memory()
        seconds, result = call_time(action, self.seconds)
        peak, added = memory()
        for earlier in map(self.records.__getitem__, after):
            seconds, added = seconds + earlier.seconds, added and max(added, earlier.added)
        found = {"relative": relative_time(action, against, 20 * self.seconds)} if against else {}
        if beyond:
            found["extra"] = extra_time(action, beyond, 10 * self.seconds)
        if read and stage == "coloring":
            found["colors"] = int(read(result))
        elif read and self.scratch:
            found["note"] = self.check(stage, sp.csr_array(read(result)))
        if stage not in self.records or seconds < self.records[stage].seconds:
            self.report(stage, seconds, peak=peak, added=added, **found)
        return result

    def report(self, stage: str, seconds: float, **figures: Any) -> None:
        job = self.job
        self.records[stage] = replace(Record(job.workload, job.size, job.tool, stage, len(self.x), seconds), **figures)
        self.send(self.records[stage])

    def check(self, stage: str, matrix: sp.csr_array) -> str:
        """How a result differs from ours, which comes first and waits in the scratch folder."""
        path = self.scratch / f"{self.job.workload}-{self.job.size}-{REFERENCES.get(stage, stage)}.npz"
        if self.job.tool == OURS and stage not in REFERENCES:
            sp.save_npz(path, matrix, compressed=False)
            return ""
        tolerance = 1e-4 if self.job.tool == SCIPY else 1e-9
        return disagreement(matrix, sp.load_npz(path), tolerance) if path.exists() else "unchecked"


def disagreement(theirs: sp.csr_array, ours: sp.csr_array, tolerance: float) -> str:
    if theirs.shape != ours.shape:
        return f"SHAPE {theirs.shape}, ours {ours.shape}"
    if ours.dtype == bool:
        more, fewer = (theirs > ours).nnz, (ours > theirs).nnz
        return f"PATTERN has {more:,} entries that ours lacks, and lacks {fewer:,} of ours" if more or fewer else ""
    error = np.abs((theirs - ours).data).max(initial=0) / abs(ours).max()
    return "" if error <= tolerance else f"VALUES differ by {error:.1e} of the largest"
