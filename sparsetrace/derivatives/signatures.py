"""Matches the call of a derivative with the parameters of its function."""

import inspect
import textwrap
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


def signature_of(f: Callable[..., Any], argnums: Positions, extra: str | None) -> inspect.Signature | None:
    """That of f, with the extra parameter after the chosen ones. None if that cannot be written down."""
    with suppress(TypeError, ValueError):
        parameters = list(inspect.signature(f).parameters.values())
        if extra is not None:
            place = max(_named_positions(parameters, argnums)) + 1
            parameters.insert(place, inspect.Parameter(extra, parameters[place - 1].kind))
        return inspect.Signature(parameters)
    return None


def described(
    what: str, f: Callable[..., Any], argnums: Positions, signature: inspect.Signature | None, how: str
) -> str:
    """The help of a derivative. ``what`` has a place for the name of f."""
    by = f"argnums={argnums!r}"
    with suppress(TypeError, ValueError):
        parameters = list(inspect.signature(f).parameters.values())
        by = " and ".join(parameters[k].name for k in _named_positions(parameters, argnums)) or by
    text = f"{what.format(name_of(f))} by {by}.\n\nCall it with {signature or 'the arguments of that function'}.\n{how}"
    doc = inspect.getdoc(f)
    return f"{text}\n\nThe function's own help:\n\n{textwrap.indent(doc, '    ')}" if doc else text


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


def _named_positions(parameters: list[inspect.Parameter], argnums: Positions) -> list[int]:
    """Empty unless each chosen argument has a parameter of its own, whatever the call."""
    count = sum(each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
    chosen = [] if isinstance(argnums, slice) else _chosen(argnums, count)
    return chosen if all(0 <= k < count for k in chosen) else []


def _chosen(argnums: Positions, count: int) -> list[int]:
    """Among ``count`` positional arguments, or beyond them."""
    if isinstance(argnums, slice):
        count = max(count, argnums.stop or 0)
    return listed("argnums", argnums, count)
