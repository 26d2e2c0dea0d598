"""Finds a library's functions by name. One that a release lacks is skipped, and so costs only a refusal."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from sparsetrace.frontend.interception.hooks import CLAIMS
from sparsetrace.frontend.registry import LOWERINGS

_L = TypeVar("_L", bound=Callable[..., Any])


def find(owners: Any, names: str) -> list[Any]:
    """The functions with these names, in a module or a class or in a list of them."""
    found = (
        getattr(owner, name, None)
        for owner in (owners if isinstance(owners, list) else [owners])
        for name in names.split()
    )
    return list(dict.fromkeys(getattr(function, "__func__", function) for function in found if function is not None))


def serves(
    functions: Iterable[Any], claims: Callable[[Any], bool] | None = None, *, named: bool = False
) -> Callable[[_L], _L]:
    """Register a lowering, as ``lowers`` does.

    It also takes the calls in which ``claims`` accepts an argument, such as an object that holds traced values.
    If ``named``, it is given the function that it stands for, ahead of the trace.
    """

    def register(lowering: _L) -> _L:
        for function in functions:
            if claims is not None:
                CLAIMS[function] = claims
            LOWERINGS[function] = partial(lowering, function) if named else lowering
        return lowering

    return register
