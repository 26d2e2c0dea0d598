"""Nested tuples, lists and dicts of numbers and arrays, as inputs and as outputs."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from sparsetrace.frontend.values._values import Traced

_NO_CONTAINERS, _CONTAINERS = (Traced, np.ndarray, float), (tuple, list, Mapping)  # a test for Mapping is slow


@dataclass(frozen=True)
class Leaf:
    """A number or an array within a structure. ``label`` says where, as in ``state['u']``."""

    label: str
    shape: tuple[int, ...]
    start: int

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + prod(self.shape))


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
    items = [map_leaves(function, item, f"{label}[{k}]", is_branch) for k, item in enumerate(value)]
    if isinstance(value, list):
        return items
    return value._make(items) if hasattr(value, "_make") else tuple(items)


def leaves(value: Any, label: str) -> Iterator[tuple[str, Any]]:
    if not is_container(value):
        yield label, value
        return
    for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
        yield from leaves(item, f"{label}[{key!r}]")


def map_structure(function: Callable[[Leaf], Any], structure: Any) -> Any:
    """A *structure* is nested as some inputs or outputs are, with a ``Leaf`` for each number or array."""
    return map_leaves(lambda _, leaf: function(leaf), structure, "", is_container)


def layout_of(structure: Any) -> list[Leaf]:
    """Its leaves, in the order of the flat vector."""
    layout: list[Leaf] = []
    map_structure(layout.append, structure)
    return sorted(layout, key=lambda leaf: leaf.start)


def name_entry(layout: list[Leaf], index: int) -> str:
    """A flat index in the user's terms, as in ``y[3, 1]``."""
    leaf = next(leaf for leaf in layout if leaf.span.start <= index < leaf.span.stop)
    position = np.unravel_index(index - leaf.start, leaf.shape)
    return f"{leaf.label}[{', '.join(map(str, position))}]" if leaf.shape else leaf.label
