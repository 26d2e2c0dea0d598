"""The hunt for a point at which a check fails, and the report of it."""

import operator
import random
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparsetrace.extras import require
from sparsetrace.frontend.arguments.inputs import Inputs
from sparsetrace.frontend.arguments.structure import leaves
from sparsetrace.testing.model import Model, OutsideDomain
from sparsetrace.testing.strategies import _points_in

_SHRINKING_TRIES = 200
_SHOWN = 8


class Suspect(NamedTuple):
    """A derivative of one output, by one input or by two."""

    row: int
    columns: list[int]

    @property
    def entry(self) -> tuple[int, int]:
        return (self.row, self.columns[0]) if len(self.columns) == 1 else (self.columns[0], self.columns[1])


class Check(Protocol):
    """Both methods raise ``OutsideDomain`` for a point at which nothing can be checked."""

    def scan(self, point: np.ndarray, rng: np.random.Generator) -> Suspect | None:
        """Look everywhere for a derivative of which ``fault`` complains."""

    def fault(self, point: np.ndarray, suspect: Suspect) -> str | None:
        """What is wrong with this one derivative, if anything. The answer is repeatable."""


class Tally(NamedTuple):
    """How many points were checked, and how many skipped as outside f's domain."""

    checked: int
    skipped: int


def hunt(model: Model, check: Check, points: Any, max_examples: int | None, seed: int) -> Tally:
    """Check the given point and then drawn ones. The first fault is shrunk, and raised as an ``AssertionError``."""
    __tracebackhide__ = True
    hypothesis = require("hypothesis", "testing")
    if max_examples is None:
        max_examples = int(np.clip(1_000_000 // max(model.n, 1), 20, 200))
    if operator.index(max_examples) < 1:
        raise ValueError(f"max_examples must be at least 1, not {max_examples}")
    if points is not None and not isinstance(points, hypothesis.strategies.SearchStrategy):
        raise TypeError(f"points must be a Hypothesis strategy, not {type(points).__name__}")
    strategy = _points_in(model.box) if points is None else points.map(lambda drawn: _flat(model, drawn))
    settings = hypothesis.settings(
        max_examples=max_examples,
        database=None,
        deadline=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    search, point = _CounterexampleSearch(check, seed), model.box.center
    if points is not None or not search.fails(point):
        with suppress(hypothesis.errors.NoSuchExample):
            point = hypothesis.find(strategy, search.fails, settings=settings, random=random.Random(seed))
    if search.suspect is not None:
        point = _simplified(search, model.box.center, point, model) if points is None else point
        error = AssertionError(f"{check.fault(point, search.suspect)}\nat {_described(model, point)}")
        entry = model.entry(search.suspect.entry, len(search.suspect.columns))
        error.entry, error.point = entry, point  # type: ignore[attr-defined]
        raise error
    if not search.checked:
        raise AssertionError(
            f"no point could be checked: all {search.skipped} were outside f's domain. At the first, {search.excuse}. "
            "Say where f is defined with bounds= or points=."
        ) from (search.excuse and search.excuse.__cause__)
    return Tally(search.checked, search.skipped)


class _CounterexampleSearch:
    """Scans each point until it has a suspect, and from then on asks only about that one, which is quick."""

    def __init__(self, check: Check, seed: int) -> None:
        self.check, self.rng = check, np.random.default_rng(seed)
        self.suspect: Suspect | None = None
        self.excuse: OutsideDomain | None = None
        self.checked = self.skipped = 0

    def fails(self, point: np.ndarray) -> bool:
        try:
            if self.suspect is not None:
                return self.check.fault(point, self.suspect) is not None
            self.suspect = self.check.scan(point, self.rng)
        except OutsideDomain as excuse:
            self.skipped += 1
            self.excuse = self.excuse or excuse
            return False
        self.checked += 1
        return self.suspect is not None


def _flat(model: Model, drawn: Any) -> np.ndarray:
    inputs = np.concatenate([np.empty(0), *map(_numbers, leaves(drawn, "a drawn point"))], dtype=float)
    if inputs.size != model.n:
        raise ValueError(f"points drew {inputs.size} numbers, but f has {model.n} inputs")
    return np.concatenate([inputs, model.call.parameters])


def _numbers(labeled: tuple[str, Any]) -> np.ndarray:
    (inputs := Inputs()).add(*labeled)
    return inputs.take_vector()


def _simplified(search: _CounterexampleSearch, center: np.ndarray, point: np.ndarray, model: Model) -> np.ndarray:
    """Put back as many coordinates of the given point as the fault allows, and round the others."""
    pending = [np.flatnonzero(point != center)]
    for _ in range(_SHRINKING_TRIES):
        if not pending:
            break
        indices, trial = pending.pop(0), point.copy()
        trial[indices] = center[indices]
        if search.fails(trial):
            point = trial
        elif len(indices) > 1:
            pending += np.array_split(indices, 2)
    for index in np.flatnonzero(point != center)[:_SHOWN]:
        for digits in 1, 2, 4:
            trial = point.copy()
            trial[index] = float(f"{point[index]:.{digits}g}")
            if search.fails(trial := model.box.clip(trial)):
                point = trial
                break
    return point


def _described(model: Model, point: np.ndarray) -> str:
    def listed(indices: np.ndarray) -> str:
        rest = f", and {len(indices) - _SHOWN:,} more (see this error's .point)" if len(indices) > _SHOWN else ""
        return ", ".join(f"{model.name_coordinate(k)} = {float(point[k])!r}" for k in indices[:_SHOWN]) + rest

    if len(point) <= _SHOWN:
        return listed(np.arange(len(point)))
    changed = np.flatnonzero(point != np.concatenate([model.call.inputs, model.call.parameters]))
    return f"the given point, but with {listed(changed)}" if len(changed) else "the given point"
