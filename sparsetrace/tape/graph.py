"""A finished tape."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsetrace.tape._dots import DOT, count_terms, spell_out

__all__ = ["DOT", "Graph", "Outline", "RecordedGraph"]


class Outline(NamedTuple):
    """A graph's operands, for passes that know of stretches: ``first`` and ``second`` hold only between those."""

    first: NDArray[np.int32]
    second: NDArray[np.int32]
    stretches: bytes = b""  # in order, each as stretches.h lays it out


@dataclass(frozen=True, eq=False)
class Graph:
    """One run of a function, as flat read-only arrays with an entry for each node.

    Node ``k`` is ``ops[k]`` applied to the earlier nodes ``first[k]`` and ``second[k]``. A unary node
    names its operand twice, and a leaf names itself. The inputs come first, in column order, and then
    the parameters: arguments that may vary, but get no column. Constants lie anywhere after them.

    A *dot*, whose operation is ``DOT``, is one row of a product with a constant matrix: a sum of coefficients times
    earlier nodes. Its list of operands starts at ``operands[first[k]]``, with its length, and its coefficients start at
    ``coefficients[second[k]]``. Consecutive dots may share a list, and are then a *block*. Any may share coefficients.
    """

    ops: NDArray[np.uint8]
    first: NDArray[np.int32]
    second: NDArray[np.int32]
    certainties: NDArray[np.uint8]
    values: NDArray[np.float64]
    """Meaningless where the certainty is ``UNKNOWN``. The coefficients follow the nodes, as further constants."""
    n_inputs: int
    n_parameters: int
    outputs: NDArray[np.int32]
    """The node of each row. Any node may appear, any number of times."""
    guards: NDArray[np.int32]
    """Nodes whose values steered the run. The graph holds at another point only if they are the same there."""
    operands: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    n_terms: int = field(init=False)
    """Of all the dots. Counting them checks them, so kernels need not."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_terms", count_terms(self))

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.first, self.second)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), self.n_inputs

    @property
    def coefficients(self) -> NDArray[np.float64]:
        return self.values[len(self.ops) :]

    def renewed(self) -> "Graph":
        """The same memory in new objects, since its values have been overwritten."""
        graph = object.__new__(type(self))
        vars(graph).update(vars(self), values=self.values[:])
        return graph

    def spelled_out(self) -> tuple["Graph", NDArray[np.int32]]:
        """The same graph with products and sums for its dots, and the node there of each of these ``values``."""
        arrays, places = spell_out(self)
        outputs, guards = places[self.outputs], places[self.guards]
        return Graph(
            **arrays, n_inputs=self.n_inputs, n_parameters=self.n_parameters, outputs=outputs, guards=guards
        ), places


class RecordedGraph(Graph):
    """A graph that starts as an outline, and has its recording write out the rest when that is first read."""

    _write_out: Callable[[], None]

    @classmethod
    def of(cls, outline: Outline, write_out: Callable[[], None], **others: object) -> Graph:
        graph = object.__new__(cls)
        vars(graph).update(others, outline=outline, _write_out=write_out)
        graph.__post_init__()
        return graph

    @cached_property
    def first(self) -> NDArray[np.int32]:  # type: ignore[override]
        self._write_out()
        return self.outline.first

    @cached_property
    def second(self) -> NDArray[np.int32]:  # type: ignore[override]
        self._write_out()
        return self.outline.second

    def __reduce__(self) -> tuple[type[Graph], tuple[object, ...]]:
        return Graph, tuple(getattr(self, each.name) for each in fields(self) if each.init)
