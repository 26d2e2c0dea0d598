from collections.abc import Collection, Iterable
from typing import Any

def without_atoms(values: Iterable[Any], atoms: frozenset[type]) -> list[Any]:
    """The values that are not of these types, with the items of tuples in place of the tuples."""

def unseen_by_type(values: list[Any], seen: dict[int, Any]) -> dict[type, list[Any]]:
    """The values whose ids are not among those seen, which they then join."""

def are_same(first: Collection[Any], second: Collection[Any]) -> bool:
    """Whether both hold the very same objects, in the same order."""
