"""What an input's class derives from the input's numbers, and so must derive again from any others.

Nothing in an attribute tells a constant from a second copy of those numbers, or from a cache. So a *twin* is made from
the same numbers by the class's own code. What the twin has too is made anew for each run. Other floats are withheld.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from sparsetrace.errors import SparsetraceError
from sparsetrace.frontend.arguments.contents import (
    are_alike,
    attributes_of,
    copied,
    may_hold_floats,
    reachable,
    with_attributes,
)
from sparsetrace.frontend.arguments.registers import unregistered
from sparsetrace.frontend.arguments.withheld import Withheld
from sparsetrace.frontend.values._adoption import trace_of

Attributes = dict[str, Any]
Make = Callable[[Any], Any]
"""Makes an instance, by its class's own code, from its *contents*: its items, its fields or its one number."""


class Derivation(NamedTuple):
    """The attributes that are ``derived`` come from ``make``, and the others are ``kept``, or else withheld."""

    kept: Attributes
    derived: tuple[str, ...] = ()
    doubtful: tuple[str, ...] = ()
    make: Make | None = None

    def made(self, contents: Any) -> Any:
        """None if the class's code is not needed. If it rejects these numbers, the error, which f may never meet."""
        try:
            return None if self.make is None else self.make(contents)
        except (SparsetraceError, MemoryError):
            raise
        except Exception as error:
            return error

    def attributes(self, instance: object, made: Any) -> Attributes:
        """For a new instance, which may be the one that was made."""
        failure = made if isinstance(made, Exception) else None
        fresh = {} if made is None or failure else attributes_of(made)
        attributes = {name: fresh.get(name, Withheld(instance, name, None, failure)) for name in self.derived}
        for name, item in self.kept.items():
            moves = fresh.get(name) is not item and _holds_traced(fresh.get(name), made)
            attributes[name] = Withheld(instance, name, item) if moves or name in self.doubtful else item
        return attributes

    def complete(self, instance: Any, made: Any) -> Any:
        return with_attributes(instance, self.attributes(instance, made))


def _holds_traced(value: object, owner: object) -> bool:
    return any(trace_of(item) is not None for item in reachable(value, owner))


def unexplained(original: object, attributes: Attributes) -> Derivation:
    """For an instance that has no twin."""
    return Derivation(
        attributes, doubtful=tuple(n for n, item in attributes.items() if may_hold_floats(item, original))
    )


def reproduced(attributes: Attributes, original: object, twin: object) -> list[str]:
    fresh = attributes_of(twin)
    return [
        name for name, item in attributes.items() if name in fresh and are_alike(item, fresh[name], (original, twin))
    ]


def by_twin(original: object, attributes: Attributes, contents: Any, make: Make, twin: object) -> Derivation:
    derived = reproduced(attributes, original, twin)
    kept, _, doubtful, _ = unexplained(
        original, {name: item for name, item in attributes.items() if name not in derived}
    )
    if fresh := {name: item for name, item in attributes_of(twin).items() if name in doubtful}:
        # What differs between two twins too, such as a compiled object or an empty array, is no sign of a change.
        steady = reproduced(fresh, twin, make(deepcopy(contents)))
        doubtful = tuple(name for name in doubtful if name in steady or name not in fresh)
    return Derivation(kept, tuple(derived), doubtful, make)


@dataclass(frozen=True)
class Construction:
    """A call of a class. ``spread`` is ``"*"``, ``"**"``, the name for the contents, or empty if they come first."""

    cls: type
    settings: Attributes
    spread: str | None  # None if the constructor takes no contents

    def __call__(self, contents: Any) -> Any:
        with unregistered(self.cls):
            return self._call(contents)

    def _call(self, contents: Any) -> Any:
        create = partial(self.cls, **copied(self.settings))
        match self.spread:
            case None:
                return create()
            case "":
                return create(contents)
            case "*":
                return create(*contents)
            case "**":
                return create(**contents)
        return create(**{self.spread: contents})


def _constructions(original: object, attributes: Attributes, spread: str | None) -> Iterator[Construction]:
    """The calls that may have made an instance. A *setting* is an argument that it keeps under the same name."""
    try:
        parameters = inspect.signature(type(original)).parameters
    except ValueError:  # the constructor is a builtin's, which sets no attributes
        return
    named = [name for name, each in parameters.items() if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    settings = {name: attributes[kept] for name in named for kept in (f"_{name}", name) if kept in attributes}
    free = [name for name in parameters if name not in settings][:1]
    whole = ["" if name == next(iter(parameters)) or name not in named else name for name in free]
    for each in [*([spread] if spread else []), *whole, None]:
        yield Construction(type(original), settings, each)


def without_derived(construction: Construction, original: object, names: Iterable[str], contents: Any) -> Construction:
    """Without those of these settings that the constructor would work out itself, in place of a default."""
    parameters = inspect.signature(construction.cls).parameters
    for name in names:
        given, default = construction.settings[name], parameters[name].default
        if default is inspect.Parameter.empty or default is given:
            continue
        fewer = replace(
            construction, settings={key: item for key, item in construction.settings.items() if key != name}
        )
        with suppress(Exception):  # then the instance was not made so
            fresh = attributes_of(twin := fewer(deepcopy(contents)))
            if are_alike(given, fresh.get(name, fresh.get(f"_{name}", twin)), (original, twin)):
                construction = fewer
    return construction


def by_constructor(
    original: object,
    attributes: Attributes,
    contents: Any,
    spread: str | None,
    numbers_of: Callable[[Any], object],
    fill: Callable[[Construction, Any], Any] | None = None,
) -> Derivation:
    """Try each call that may have made the instance. ``fill`` is for one that takes no contents."""
    for construction in _constructions(original, attributes, spread):
        if construction.spread is not None:
            make: Make = without_derived(construction, original, construction.settings, contents)
        elif fill is not None:
            make = partial(fill, construction)
        else:
            break
        with suppress(Exception):  # a wrong guess may fail in any way, and without a twin all floats are withheld
            if numbers_of(twin := make(deepcopy(contents))) == numbers_of(contents):
                return by_twin(original, attributes, contents, make, twin)
    return unexplained(original, attributes)
