"""Hands traced values to NumPy's and SciPy's public callables: ``python -m tests.fuzz.sweep [prefix ...]``.

Any result and any error will do. What fails is a crash or a hang that plain numbers do not cause too.
Each callable is tried in a forked process, with limits on time and memory, in a scratch folder.
"""

import faulthandler
import gc
import importlib
import inspect
import mmap
import os
import random
import resource
import signal
import sys
import tempfile
from contextlib import suppress
from typing import NamedTuple

import numpy as np

import sparsetrace as st

NUMPY = """
    char fft lib.scimath lib.stride_tricks linalg ma polynomial polynomial.chebyshev polynomial.polynomial random rec
"""
SCIPY = """
    cluster.hierarchy cluster.vq constants fft fftpack integrate interpolate linalg linalg.blas linalg.interpolative
    linalg.lapack ndimage optimize signal signal.windows sparse sparse.csgraph sparse.linalg spatial spatial.distance
    spatial.transform special stats stats.contingency stats.mstats stats.qmc stats.sampling
"""
MODULES = ["numpy", *(f"numpy.{name}" for name in NUMPY.split()), *(f"scipy.{name}" for name in SCIPY.split())]
LEFT_OUT = {"test"}  # it runs the library's test suite

VALUES = {
    "zero": np.float64(0.0),
    "scalar": np.float64(0.6),
    "negative": np.float64(-0.5),
    "whole": np.float64(3.0),
    "vector": np.array([0.2, 0.5, 0.9]),
    "matrix": np.array([[2.0, 0.3, 0.1], [0.3, 1.5, 0.4], [0.1, 0.4, 3.0]]),
    "points": np.array([[0.1, 0.2], [1.0, 0.1], [0.2, 1.1], [0.9, 0.8], [0.5, 0.4]]),
}
MODES = {
    "pattern": lambda f, x: st.jacobian_sparsity(f, x, max_paths=16),  # many paths are slow, but no hang
    "derivative": lambda f, x: st.jacobian(f)(x),
    "Hessian": lambda f, x: st.hessian(lambda x: np.sum(f(x)))(x),
    "plain": lambda f, x: f(x),
}
CPU_SECONDS, WALL_SECONDS, SPARE_BYTES = 10, 120, 2 << 30


class Trial(NamedTuple):
    mode: str
    arguments: tuple  # names of VALUES
    traced: tuple  # whether each argument is

    def run(self, function):
        def f(x):
            parts = np.split(x, np.cumsum([value.size for value in values])[:-1])
            given = zip(parts, values, self.traced, strict=True)
            result = function(*(part.reshape(v.shape)[()] if traced else v.copy() for part, v, traced in given))
            return result if isinstance(result, float | np.ndarray) else x

        values = [VALUES[name] for name in self.arguments]
        MODES[self.mode](f, np.concatenate([value.ravel() for value in values]))


def public_callables():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in getattr(module, "__all__", dir(module)):
            value = None if name.startswith("_") or name in LEFT_OUT else vars(module).get(name)
            if callable(value):
                found.setdefault(id(value), (f"{module.__name__}.{name}", value))
    return dict(found.values())


def argument_counts(function):
    if isinstance(function, np.ufunc):
        return [function.nin]
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [1, 2, 3]
    required = sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)
    return [required, required + 1] if required else [1, 2]


def trials_of(name, function):
    """All arguments traced and alike, and a few seeded mixtures."""
    rng, trials = random.Random(name), []
    for count in argument_counts(function):
        calls = [((value,) * count, (True,) * count) for value in ("scalar", "vector", "matrix", "points")]
        for _ in range(6 if count > 1 else 0):
            traced = rng.randrange(count)
            calls.append((tuple(rng.choices(list(VALUES), k=count)), tuple(k == traced for k in range(count))))
        trials += [Trial(mode, *call) for call in calls for mode in ("pattern", rng.choice(["derivative", "Hessian"]))]
    return trials


def first_death(function, trials):
    """The position of the first trial that ends its process, and how it does. None if all come back."""
    with mmap.mmap(-1, 1) as progress, tempfile.TemporaryDirectory() as folder:
        if (child := os.fork()) == 0:
            try:
                confine(folder)
                for position, trial in enumerate(trials):
                    progress[0] = position
                    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
                    signal.alarm(WALL_SECONDS)
                    with suppress(Exception):
                        trial.run(function)
                progress[0] = len(trials)
            finally:
                os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if progress[0] == len(trials):
            return None
        is_hang = -status in (signal.SIGPROF, signal.SIGALRM)
        return progress[0], "hangs" if is_hang else f"ends the process with status {status}"


def confine(folder):
    os.chdir(folder)
    for stream in range(3):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    faulthandler.disable()
    for timer in (signal.SIGPROF, signal.SIGALRM):
        signal.signal(timer, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(FileNotFoundError), open("/proc/self/statm") as sizes:
        limit = int(sizes.read().split()[0]) * mmap.PAGESIZE + SPARE_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def failures_of(name, function):
    trials = trials_of(name, function)
    while death := first_death(function, trials):
        position, how = death
        trial, trials = trials[position], trials[position + 1 :]
        if first_death(function, [trial._replace(mode="plain")]) is None:
            yield f"{name} {how}: {trial}"


def warm_up():
    """Loads the lowerings once, for all the forks."""
    for mode in MODES:
        Trial(mode, ("vector",), (True,)).run(np.sin)
    gc.freeze()


def main(prefixes):
    callables = {name: f for name, f in public_callables().items() if name.startswith(tuple(prefixes) or "")}
    warm_up()
    failed = 0
    for done, (name, function) in enumerate(callables.items(), 1):
        for failure in failures_of(name, function):
            failed += 1
            print(failure, flush=True)
        if done % 250 == 0 or done == len(callables):
            print(f"{done} of {len(callables)} callables, {failed} failed", flush=True)
    return 1 if failed or not callables else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
