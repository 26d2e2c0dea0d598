"""A class may count or list its instances. Those that only stand in for an input must leave no mark there."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import lru_cache
from types import FunctionType, MappingProxyType
from typing import Any

from sparsetrace.frontend.frames.bytecode import survey

CONSTRUCTORS = "__init__", "__post_init__"
_REGISTERS = int, list, dict, set


@contextmanager
def unregistered(cls: type) -> Iterator[None]:
    """Undo what the class's constructors write to its own attributes and to their globals."""
    places: list[tuple[Any, str, Any]] = [(owner, name, _scope(owner).get(name)) for owner, name in _places(cls)]
    before = [(owner, name, item, copy(item)) for owner, name, item in places if type(item) in _REGISTERS]
    try:
        yield
    finally:
        for owner, name, item, contents in before:
            if _scope(owner).get(name) is not item:
                setattr(owner, name, item) if isinstance(owner, type) else owner.update({name: item})
            if type(item) is list:
                del item[len(contents) :]
            elif type(item) is not int:
                for key in [key for key in item if key not in contents]:
                    item.pop(key) if type(item) is dict else item.remove(key)


def _scope(owner: Any) -> dict[str, Any] | MappingProxyType[str, Any]:
    return vars(owner) if isinstance(owner, type) else owner


@lru_cache(maxsize=256)
def _places(cls: type) -> list[tuple[Any, str]]:
    """Each is a class or the globals of a module, and a name there."""
    if any("__del__" in vars(base) for base in cls.__mro__):  # it takes its instances off again itself
        return []
    methods = [vars(base).get(name) for base in cls.__mro__ for name in CONSTRUCTORS]
    return [
        (owner, name)
        for method in methods
        if type(method) is FunctionType and method.__code__.co_filename != "<string>"
        for name in survey(method.__code__).stored | survey(method.__code__).passed_on
        for owner in (*cls.__mro__, method.__globals__)
        if type(_scope(owner).get(name)) in _REGISTERS
    ]
