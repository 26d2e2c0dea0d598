"""Nested tuples, lists and dicts of numbers and arrays, as inputs and as outputs."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from sparsetrace.frontend.arguments.records import Record
from sparsetrace.frontend.values._values import Traced

_NO_CONTAINERS, _CONTAINERS = (Traced, np.ndarray, float), (tuple, list, Mapping)  # a test for Mapping is slow


@dataclass(frozen=True)
class Leaf:
    """A number or an array within a structure. ``label`` says where, as in ``state['u']``.

    ``start`` and ``span`` are places in the flat vector, where a complex number takes two.
    """

    label: str
    shape: tuple[int, ...]
    start: int
    is_complex: bool = False

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + (prod(self.shape) << self.is_complex))


@dataclass(frozen=True)
class Constant:
    """What is no number, such as a name, in a container among a dataclass's fields."""

    value: object


def is_number(value: Any) -> bool:
    return type(value) is not np.ndarray and isinstance(value, numbers.Number | np.generic)


def is_container(value: Any) -> bool:
    return not isinstance(value, _NO_CONTAINERS) and isinstance(value, _CONTAINERS)


def map_leaves(function: Callable[[str, Any], Any], value: Any, label: str, is_branch: Callable[[Any], bool]) -> Any:
    """The same structure with ``function(label, leaf)`` for each leaf, in order."""
    if not is_branch(value):
        return function(label, value)
    if isinstance(value, Mapping):
        return {key: map_leaves(function, item, f"{label}[{key!r}]", is_branch) for key, item in value.items()}
    return like_sequence(value, [map_leaves(function, item, k, is_branch) for k, item in labeled_items(label, value)])


def labeled_items(label: str, sequence: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    names = getattr(sequence, "_fields", None)
    return ((f"{label}.{names[k]}" if names else f"{label}[{k}]", item) for k, item in enumerate(sequence))


def like_sequence(model: Sequence[Any], items: list[Any]) -> Sequence[Any]:
    if isinstance(model, list):
        return items
    return model._make(items) if hasattr(model, "_make") else tuple(items)


def leaves(value: Any, label: str) -> Iterator[tuple[str, Any]]:
    if not is_container(value):
        yield label, value
        return
    for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
        yield from leaves(item, f"{label}[{key!r}]")


def map_structure(function: Callable[[Leaf], Any], structure: Any) -> Any:
    """A *structure* is nested as some inputs or outputs are, with a ``Leaf`` for each number or array."""
    if type(structure) is Leaf:
        return function(structure)
    if type(structure) is Constant:
        return structure.value
    if type(structure) is Record:
        return structure.holding(map_structure(function, structure.variables))
    if type(structure) is dict:
        return {key: map_structure(function, part) for key, part in structure.items()}
    return like_sequence(structure, [map_structure(function, part) for part in structure])


def layout_of(structure: Any) -> list[Leaf]:
    """Its leaves, in the order of the flat vector."""
    layout: list[Leaf] = []
    map_structure(layout.append, structure)
    return layout


def name_entry(layout: list[Leaf], index: int) -> str:
    """A place in the flat vector, in the user's terms, as in ``y[3, 1]``."""
    leaf = next(leaf for leaf in layout if leaf.span.start <= index < leaf.span.stop)
    position = np.unravel_index((index - leaf.start) >> leaf.is_complex, leaf.shape)
    return f"{leaf.label}[{', '.join(map(str, position))}]" if leaf.shape else leaf.label
