"""Every workload under every library. Each pair has a process of its own, which is ended if a stage takes too long."""

import gc
import json
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.measure import best_time, watch_memory
from benchmarks.tools import OURS, TOOLS, Case
from benchmarks.workloads import WORKLOADS, brusselator, brusselator_start, rosenbrock

SETUP_SECONDS = 60
FORK = multiprocessing.get_context("fork")


@dataclass(frozen=True)
class Record:
    """One stage of one case. Without ``seconds``, the note says why; with them, how the result differs from ours."""

    workload: str
    tool: str
    size: int
    inputs: int = 0
    stage: str = "setup"
    seconds: float | None = None
    megabytes: float | None = None
    colors: int | None = None
    note: str = ""


@dataclass(frozen=True)
class Plan:
    quick: bool
    limit: float
    folder: Path  # where our results wait for the peers' to be checked against them


def compare(names: Sequence[str], quick: bool, limit: float, save: Path | None, reuse: Path | None) -> list[Record]:
    earlier = [Record(**json.loads(line)) for line in reuse.read_text().splitlines()] if reuse else []
    tools = [OURS] if reuse else [tool for tool in TOOLS if installed(TOOLS[tool].package, tool)]
    names = [name for name in names if installed(WORKLOADS[name].needs, name)]
    records: list[Record] = []
    with tempfile.TemporaryDirectory() as folder:
        plan = Plan(quick, limit, Path(folder))
        for tool in tools:
            # A host imports the library once, which takes JAX seconds, and forks a worker for each workload.
            with ProcessPoolExecutor(1, FORK) as host:
                for name in names:
                    if TOOLS[tool].suits(WORKLOADS[name]):
                        start = time.perf_counter()
                        records += host.submit(supervise, name, tool, plan).result()
                        print(f"{tool}, {name}: {time.perf_counter() - start:.1f} s", file=sys.stderr)
    records += (r for r in earlier if r.tool != OURS and r.workload in names and r.size in sizes(r.workload, quick))
    if save:
        save.write_text("".join(json.dumps(asdict(record)) + "\n" for record in records))
    return records


def installed(package: str, user: str) -> bool:
    if not (found := find_spec(package) is not None):
        print(f"\n{user} is skipped: {package} is not installed.")
    return found


def sizes(name: str, quick: bool) -> tuple[int, ...]:
    return WORKLOADS[name].sizes[: 1 if quick else None]


def supervise(name: str, tool: str, plan: Plan) -> list[Record]:
    """The worker sends a bare record as it begins a step, a full one as it ends a stage, and None at last."""
    import_module(TOOLS[tool].package)
    receiver, sender = FORK.Pipe(duplex=False)
    worker = FORK.Process(target=work, args=(name, tool, plan, sender))
    worker.start()
    sender.close()
    records = [Record(name, tool, sizes(name, plan.quick)[0])]
    try:
        while receiver.poll(patience := SETUP_SECONDS if records[-1].stage == "setup" else plan.limit):
            if (record := receiver.recv()) is None:
                break
            records.append(record)
        else:
            records.append(replace(records[-1], note=f"over {patience:g} s"))
    except EOFError:
        records.append(replace(records[-1], note="FAILED"))
    finally:
        worker.kill()
        worker.join()
    return [record for record in records if record.seconds is not None or record.note]


def work(name: str, tool: str, plan: Plan, sender: Connection) -> None:
    workload, run = WORKLOADS[name], TOOLS[tool].run
    # Imports and the compiling of a library's own kernels are not part of any stage.
    f, x = rosenbrock if workload.hessian else brusselator, brusselator_start(3)
    run(Case(replace(workload, loops=False), f, x, x, lambda stage, action, read=None: action()))
    gc.freeze()
    detections: list[Record] = []

    def measure(stage: str, action: Callable[[], Any], read: Callable[[Any], Any] = lambda result: result) -> Any:
        gc.collect()
        memory = watch_memory()
        sender.send(replace(case, stage=stage))
        seconds, result = best_time(action, 0.03 if plan.quick else 0.1)
        record = replace(case, stage=stage, seconds=seconds, megabytes=memory())
        sender.send(case)
        if stage == "coloring":
            sender.send(replace(record, colors=int(read(result))))
        else:
            sender.send(replace(record, note=check(record, sp.csr_array(read(result)), plan.folder)))
        sender.send(case)
        if stage == "detection":
            detections.append(record)
        return result

    for size in sizes(name, plan.quick):
        f, x, later_x = workload.at(size)
        case = Record(name, tool, size, len(x))
        if len(detections) > 1 and extrapolate(*detections[-2:], len(x)) > 2 * plan.limit:
            break
        sender.send(case)
        run(Case(workload, f, x, later_x, measure))
    sender.send(None)


def extrapolate(small: Record, large: Record, inputs: int) -> float:
    return large.seconds + (large.seconds - small.seconds) * (inputs - large.inputs) / (large.inputs - small.inputs)


def check(record: Record, matrix: sp.csr_array, folder: Path) -> str:
    """How a result differs from ours. Our own are kept, but for the replayed one, which is checked like a peer's."""
    path = folder / f"{record.workload}-{record.size}-{record.stage.replace('replay', 'later')}.npz"
    if record.tool == OURS and record.stage != "replay":
        sp.save_npz(path, matrix, compressed=False)
        return ""
    return disagreement(matrix, sp.load_npz(path), TOOLS[record.tool].tolerance) if path.exists() else "unchecked"


def disagreement(theirs: sp.csr_array, ours: sp.csr_array, tolerance: float) -> str:
    if theirs.shape != ours.shape:
        return f"SHAPE {theirs.shape}, ours {ours.shape}"
    if ours.dtype == bool:
        more, fewer = (theirs > ours).nnz, (ours > theirs).nnz
        return f"PATTERN has {more:,} entries that ours lacks, and lacks {fewer:,} of ours" if more or fewer else ""
    error = np.abs((theirs - ours).data).max(initial=0) / abs(ours).max()
    return "" if error <= tolerance else f"VALUES differ by {error:.1e} of the largest"
