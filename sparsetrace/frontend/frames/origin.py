"""Whose code a module is, told by where its file lies."""

import os
import sys
from enum import Enum, auto
from functools import cache
from types import FrameType
from typing import Any

Namespace = dict[str, Any]

# These run beside a model, or under it, but are never part of one.
_LIBRARIES = "numpy scipy numba llvmlite pandas matplotlib _pytest pluggy".split()


class Origin(Enum):
    SPARSETRACE = auto()
    LIBRARY = auto()  # Python's own, and those above
    PACKAGE = auto()  # any other that is installed
    SCRIPT = auto()  # all else: scripts, notebooks, checkouts and generated code


USERS = Origin.PACKAGE, Origin.SCRIPT


def origin_of(namespace: Namespace) -> Origin:
    file = namespace.get("__file__")
    if type(file) is str:
        return _origin_of_file(file)
    is_built_in = getattr(namespace.get("__spec__"), "origin", None) in ("built-in", "frozen")
    # A named tuple's constructor is generated code, with a namespace of its own.
    return Origin.LIBRARY if is_built_in or "_tuple_new" in namespace else Origin.SCRIPT


def origin_of_class(cls: type) -> Origin:
    module = sys.modules.get(cls.__module__)
    return origin_of(getattr(module, "__dict__", {}))


def is_users(frame: FrameType) -> bool:
    return origin_of(frame.f_globals) in USERS


def public_name(module: str, qualified_name: str) -> str:
    """As a user would write it: from the outermost package that has it, and a class for its constructor."""
    name, parts = qualified_name.removesuffix(".__init__"), module.split(".")
    head = name.partition(".")[0]
    target = getattr(sys.modules.get(module), "__dict__", {}).get(head)
    for package in (".".join(parts[:k]) for k in range(1, len(parts))) if target is not None else ():
        if getattr(sys.modules.get(package), "__dict__", {}).get(head) is target:
            return f"{package}.{name}"
    return ".".join([parts[0], *(part for part in parts[1:] if not part.startswith("_")), name])


@cache
def _origin_of_file(file: str) -> Origin:
    if _lies_in("sparsetrace", file):
        return Origin.SPARSETRACE
    if any(_lies_in(library, file) for library in _LIBRARIES):
        return Origin.LIBRARY
    if f"-packages{os.sep}" in file:
        return Origin.PACKAGE
    return Origin.LIBRARY if _lies_in("os", file) else Origin.SCRIPT


def _lies_in(module: str, file: str) -> bool:
    neighbor = getattr(sys.modules.get(module), "__file__", None)
    return neighbor is not None and file.startswith(os.path.dirname(neighbor) + os.sep)
