"""Finds a library's functions by name. One that a release lacks is skipped, and so costs only a refusal."""

import inspect
from typing import Any

import scipy.sparse as sp


def find(owners: Any, names: str) -> list[Any]:
    """The functions with these names, in a module or a class or in a list of them."""
    found = (
        getattr(owner, name, None)
        for owner in (owners if isinstance(owners, list) else [owners])
        for name in names.split()
    )
    return list(dict.fromkeys(getattr(function, "__func__", function) for function in found if function is not None))


def unbatched(owner: Any, names: str) -> list[Any]:
    """The same, from within their decorators, so that SciPy's own loop over a stack of matrices still runs."""
    return list(map(inspect.unwrap, find(owner, names)))


def sparse_methods(formats: str, names: str) -> list[Any]:
    return find([getattr(sp, f"{format}_array") for format in formats.split()], names)
