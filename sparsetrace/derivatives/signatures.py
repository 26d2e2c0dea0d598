"""Matches the call of a derivative with the parameters of its function."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from sparsetrace.frontend.arguments.call import Positions, listed


def check_target(f: object, argnums: object) -> None:
    """As far as they can be checked before the first call."""
    if not callable(f):
        raise TypeError(f"f must be callable, not {type(f).__name__}")
    if not listed("argnums", argnums, 0) and not isinstance(argnums, slice):
        raise TypeError(f"argnums must be an int or a tuple of ints, or a slice, not {argnums!r}")


def name_of(f: Callable[..., Any]) -> str:
    return getattr(f, "__name__", type(f).__name__)


def by_position(
    f: Callable[..., Any], argnums: Positions, args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Sequence[Any], dict[str, Any]]:
    """The same call, where a chosen argument came by keyword."""
    if kwargs and max(_chosen(argnums, len(args)), default=0) >= len(args):
        with suppress(TypeError, ValueError):  # f has no signature, or will say itself what is wrong
            bound = inspect.signature(f).bind(*args, **kwargs)
            bound.apply_defaults()
            return bound.args, bound.kwargs
    return args, kwargs


def split_after(
    argnums: Positions, name: str, args: Sequence[Any], kwargs: dict[str, Any], usage: str
) -> tuple[Any, Sequence[Any], int | None]:
    """The argument that follows the chosen ones, the others, and its position. One by keyword leaves ``kwargs``."""
    if name in kwargs and len(args) <= max(_chosen(argnums, len(args)), default=0) + 1:
        return kwargs.pop(name), args, None
    count = len(args) - 1
    place = max((k if k >= 0 else k + count for k in _chosen(argnums, count)), default=-1) + 1
    if not 0 < place < len(args):
        raise TypeError(usage)
    return args[place], (*args[:place], *args[place + 1 :]), place


def is_refused_by(f: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    try:
        inspect.signature(f).bind(*args, **kwargs)
    except TypeError:
        return True
    except ValueError:  # it has no signature
        pass
    return False


def _chosen(argnums: Positions, count: int) -> list[int]:
    """Among ``count`` positional arguments, or beyond them."""
    if isinstance(argnums, slice):
        count = max(count, argnums.stop or 0)
    return listed("argnums", argnums, count)
