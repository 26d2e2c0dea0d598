"""The user's function on plain numbers, and its finite differences. No tracer has a part in this."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.frontend.arguments.call import Arguments, Call
from sparsetrace.frontend.arguments.outputs import plain_outputs
from sparsetrace.frontend.arguments.real_form import name_part, owners
from sparsetrace.frontend.arguments.structure import Leaf, name_entry
from sparsetrace.patterns.bounds import BoundsLike
from sparsetrace.testing.box import Box, box_around

ROUNDING = 4 * np.finfo(float).eps
QUICK, THOROUGH = 3, 7
"""How many step sizes an estimate compares: enough to raise a suspicion, and enough to rule out chance."""


class OutsideDomain(Exception):
    """The function has no finite value at a point. The argument says why."""


@contextmanager
def _within_domain() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise OutsideDomain(f"f raised {type(error).__name__}: {error}") from error


class Model:
    """A call in real form, as a function of one flat point: its inputs, and then its varying parameters."""

    def __init__(self, call: Call, bounds: BoundsLike) -> None:
        self.call, self.n = call, len(call.inputs)
        is_one_array = len(call.input_layout) == 1 and not call.has_complex_inputs
        shape = call.input_layout[0].shape if is_one_array else (self.n,)
        boxes = box_around(call.inputs.reshape(shape), bounds), box_around(call.parameters, None)
        self.box = Box(*map(np.concatenate, zip(*boxes, strict=True)))
        self.output_layout: list[Leaf] = []
        try:
            with _within_domain():
                self.output_layout = call.own_outputs(call.plain_result(call.point)).layout
        except OutsideDomain as error:
            if call.is_complex:
                raise ValueError(
                    f"a check of complex inputs needs f's outputs at the given point, but {error}"
                ) from error

    def outputs(self, point: np.ndarray) -> np.ndarray:
        with _within_domain():
            return self.call.evaluate(point[: self.n], point[self.n :])

    def arguments(self, point: np.ndarray) -> list[Any]:
        call = self.call
        return call.arguments(point[: self.n], point[self.n :], lambda _, values: values.copy()[()], call.dresses)

    def axes(self, order: int) -> tuple[list[Leaf], list[Leaf]]:
        """Of a complex call's Jacobian or Hessian."""
        return self.call.input_layout if order == 2 else self.output_layout, self.call.input_layout

    def entry(self, places: tuple[int, int], order: int) -> tuple[int, int]:
        """From the real form's to the user's."""
        if not self.call.is_complex:
            return places
        rows, columns = map(owners, self.axes(order))
        return int(rows[places[0]]), int(columns[places[1]])

    def name_row(self, point: np.ndarray, row: int) -> str:
        with np.errstate(all="ignore"):
            result = self.call.plain_result(Arguments(point[: self.n], point[self.n :]))
        layout = plain_outputs(result, np.dtype(float), self.call.complex_outputs).layout
        return name_entry(layout, row) + name_part(layout, row)

    def name_coordinate(self, index: int) -> str:
        call = self.call
        whole = Call(call.f, call.args, argnums=call.argnums + call.varying)
        return whole.name_column(index) + name_part(whole.input_layout, index)

    def name_derivative(self, point: np.ndarray, row: int, columns: Sequence[int]) -> str:
        order = "second derivative" if len(columns) == 2 else "derivative"
        return f"the {order} of {self.name_row(point, row)} by {' and '.join(map(self.name_coordinate, columns))}"


class Move(NamedTuple):
    """A small step in some of the inputs."""

    indices: np.ndarray
    steps: np.ndarray

    def halves(self) -> tuple["Move", "Move"]:
        middle = len(self.indices) // 2
        return Move(self.indices[:middle], self.steps[:middle]), Move(self.indices[middle:], self.steps[middle:])


class Site:
    """Differences at one point. One move gives a first derivative along it, and two a mixed second derivative."""

    def __init__(self, model: Model, point: np.ndarray, central: bool) -> None:
        self.model, self.point, self.central = model, point, central
        self.base = model.outputs(point)
        if not np.isfinite(self.base).all():
            row = np.isfinite(self.base).argmin()
            raise OutsideDomain(f"output {row} was {self.base[row]}")
        box = model.box
        self.units = np.minimum(np.maximum(abs(point), box.scale), box.upper - box.lower)
        self.blind = True  # until a step stays in the domain

    def move(self, indices: Any, sizes: Any) -> Move:
        """Steps of these relative sizes, kept within the bounds even if taken twice."""
        indices, box = np.atleast_1d(indices), self.model.box
        steps, start = sizes * self.units[indices], self.point[indices]
        above, below = box.upper[indices] - start, start - box.lower[indices]
        if self.central:
            return Move(indices, np.where(2 * abs(steps) <= np.minimum(above, below), steps, 0))
        return Move(indices, np.where(2 * abs(steps) <= np.where(steps > 0, above, below), steps, -steps))

    def difference(self, moves: Sequence[Move], length: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The derivative of each output along the moves, from steps of this length, and its rounding error."""
        ends = (-length, length) if self.central else (0, length)
        total, largest = np.zeros((2, len(self.base)))
        with np.errstate(all="ignore"):
            for corner in itertools.product(ends, repeat=len(moves)):
                values = self._at(moves, corner)
                (np.subtract if corner.count(ends[0]) % 2 else np.add)(total, values, out=total)
                np.maximum(largest, abs(values), out=largest)
            self.blind = self.blind and bool(total.size) and not np.isfinite(total).any()
            volume = (ends[1] - ends[0]) ** len(moves)
            return total / volume, ROUNDING * len(moves) / volume * largest

    def estimate(self, moves: Sequence[Move], count: int) -> tuple[np.ndarray, np.ndarray]:
        """A derivative, and a generous bound on its error.

        Only a true derivative gives the same value for every step length. A jump, a kink or noise
        does not, and so gets a bound that is larger than the value.
        """
        shortest = (0.02 if count == THOROUGH else 0.25) ** (1 / len(moves))
        lengths = [shortest ** (k / (count - 1)) for k in range(count)]
        values, rounding = zip(*(self.difference(moves, t) for t in lengths), strict=True)
        with np.errstate(all="ignore"):
            return values[count // 2], 5 * (np.ptp(values, axis=0) + rounding[-1])

    def _at(self, moves: Sequence[Move], lengths: Sequence[float]) -> np.ndarray:
        if not any(lengths):
            return self.base
        point = self.point.copy()
        for move, length in zip(moves, lengths, strict=True):
            if length:
                point[move.indices] += length * move.steps
        try:
            values = self.model.outputs(point)
        except OutsideDomain:
            return np.full_like(self.base, np.nan)
        return values if values.shape == self.base.shape else np.full_like(self.base, np.nan)


def narrow(moves: Sequence[Move], badness: Callable[[Sequence[Move]], float]) -> list[int]:
    """Halve each move down to the one input that is most to blame."""
    moves = list(moves)
    for k in range(len(moves)):
        while len(moves[k].indices) > 1:
            options = [[*moves[:k], half, *moves[k + 1 :]] for half in moves[k].halves()]
            moves = max(options, key=lambda option: np.nan_to_num(badness(option)))
    return [int(move.indices[0]) for move in moves]


def random_sizes(rng: np.random.Generator, count: int) -> np.ndarray:
    """Unequal, and of both signs, so that the effects of several inputs cannot cancel."""
    sizes = rng.uniform(-0.5, 0.5, count)
    return sizes + np.copysign(0.5, sizes)
