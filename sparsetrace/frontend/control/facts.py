"""What the arms taken so far imply for later branches."""

import math
from typing import NamedTuple

from sparsetrace.frontend.values.engine import Cell, Engine
from sparsetrace.rules import CONSTANT, OP

# The signs of a - b for which each comparison holds.
_SIGNS = {
    OP["less"]: {-1},
    OP["less_equal"]: {-1, 0},
    OP["greater"]: {1},
    OP["greater_equal"]: {0, 1},
    OP["equal"]: {0},
    OP["not_equal"]: {-1, 1},
}


class _Range(NamedTuple):
    """The values that a quantity may still have. A bound is (threshold, side), where side is -1, 0 or 1."""

    low: tuple[float, int] = -math.inf, 0
    high: tuple[float, int] = math.inf, 0
    excluded: frozenset[float] = frozenset()

    def signs(self, threshold: float) -> set[int]:
        """The signs that the quantity minus the threshold may have."""
        at = (threshold, 0)
        possible = self.low < at, self.low <= at <= self.high and threshold not in self.excluded, at < self.high
        return {sign for sign, is_possible in zip((-1, 0, 1), possible, strict=True) if is_possible}

    def restricted(self, threshold: float, signs: set[int]) -> "_Range":
        return _Range(
            self.low if -1 in signs else max(self.low, (threshold, min(signs))),
            self.high if 1 in signs else min(self.high, (threshold, max(signs))),
            self.excluded if 0 in signs else self.excluded | {threshold},
        )


_ANY = _Range()


class Facts:
    """What the arms taken so far imply, so that ``v > 0`` and a later ``v <= 0`` are one branch and not two.

    This takes what is compared to be a number. Only ``np.isnan(v)`` and ``v != v`` look for a NaN.
    """

    def __init__(self) -> None:
        self._outcomes: dict[int, bool] = {}
        self._ranges: dict[tuple[int, ...], _Range] = {}
        self._added: list[tuple[int, tuple[int, ...], _Range]] = []  # each key, with a quantity and its earlier range

    def keep(self, count: int) -> None:
        """Forget all but the first few."""
        while len(self._added) > count:
            key, quantity, before = self._added.pop()
            self._outcomes.pop(key, None)
            self._ranges[quantity] = before
            if before is _ANY:
                del self._ranges[quantity]

    def implied(self, engine: Engine, condition: Cell) -> bool | None:
        outcome = self._outcomes.get(engine.key(condition))
        if outcome is None and (asked := _as_test_for_nan(engine, condition)) is not None:
            is_nan = self._outcomes.get(engine.key(asked[0]))
            return None if is_nan is None else is_nan == asked[1]
        if outcome is not None or (test := _as_test(engine, condition)) is None:
            return outcome
        quantity, threshold, signs = test
        outcomes = {sign in signs for sign in self._ranges.get(quantity, _ANY).signs(threshold)}
        return outcomes.pop() if len(outcomes) == 1 else None

    def add(self, engine: Engine, condition: Cell, outcome: bool) -> None:
        key, test = engine.key(condition), _as_test(engine, condition)
        self._outcomes[key] = outcome
        self._added.append((key, test[0], self._ranges.get(test[0], _ANY)) if test else (key, (), _ANY))
        if test:
            quantity, threshold, signs = test
            signs = signs if outcome else {-1, 0, 1} - signs
            self._ranges[quantity] = self._ranges.get(quantity, _ANY).restricted(threshold, signs)


def _as_test_for_nan(engine: Engine, condition: Cell) -> tuple[Cell, bool] | None:
    """For ``v != v`` and ``v == v``: ``isnan(v)``, and whether the comparison holds for a NaN."""
    op, a, b = engine.comparison(condition) or (None, None, None)
    if op not in (OP["equal"], OP["not_equal"]) or engine.key(a) != engine.key(b):
        return None
    return engine.apply_one(OP["isnan"], a, a), op == OP["not_equal"]


def _as_test(engine: Engine, condition: Cell) -> tuple[tuple[int, ...], float, set[int]] | None:
    """A comparison as a quantity, a threshold, and the signs of their difference for which it holds."""
    if (comparison := engine.comparison(condition)) is None:
        return None
    op, a, b = comparison
    signs = _SIGNS[op]
    if engine.certainty(a) == CONSTANT or (engine.certainty(b) != CONSTANT and engine.key(a) > engine.key(b)):
        a, b, signs = b, a, {-sign for sign in signs}
    if engine.certainty(b) == CONSTANT:
        return ((engine.key(a),), engine.value(b), signs) if math.isfinite(engine.value(b)) else None
    return ((engine.key(a), engine.key(b)), 0.0, signs) if engine.key(a) != engine.key(b) else None
