"""Dataclasses as inputs and as outputs."""

import dataclasses
import inspect
import numbers
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetrace.errors import TracingError, WayOut
from sparsetrace.frontend.arguments.contents import (
    are_alike,
    attributes_of,
    copied,
    is_record,
    reachable,
    with_attributes,
)
from sparsetrace.frontend.values._adoption import trace_of

_INTEGER_TYPE = re.compile(r"\b(u?int(\d*|_|p)|integer)\b")
_ITS_OWN_FIELDS = WayOut(
    "Pass a new instance, such as dataclasses.replace(old). Or make that attribute a field, or a property."
)


class Record(NamedTuple):
    """A dataclass taken apart.

    One with attributes besides its constructor's fields ``is_constructed``, and ``derived`` names those that the
    constructor reproduces.
    """

    cls: type
    variables: dict[str, Any]
    constants: dict[str, Any]
    derived: tuple[str, ...] = ()
    is_constructed: bool = False

    def holding(self, variables: dict[str, Any]) -> Any:
        """An instance with these attributes. None of its code runs."""
        return with_attributes(object.__new__(self.cls), dict.fromkeys(self.derived) | self.constants | variables)

    def constructed(self, variables: dict[str, Any]) -> Any:
        """An instance as f should get it: what is derived from the variables must depend on them."""
        if not self.is_constructed:
            return self.holding(variables)
        parameters = _parameters(self.cls)
        given = {name: copied(item) for name, item in self.constants.items() if name in parameters}
        instance = self.cls(**given, **variables)
        for name in self.constants.keys() - parameters:
            if any(trace_of(item) is not None for item in reachable(getattr(instance, name, None), instance)):
                raise _not_reproduced(self.cls, name)
        return with_attributes(instance, self.constants)


def input_record(value: Any) -> Record:
    """The variables are the constructor's fields that hold numbers."""
    cls, attributes = type(value), attributes_of(value)
    fields = [field for field in dataclasses.fields(cls) if field.init and field.name in attributes]
    variables = {each.name: attributes[each.name] for each in fields if is_variable(attributes[each.name], each.type)}
    is_constructed = len(attributes) > len(fields)
    derived = _derived(value, attributes, variables) if is_constructed else ()
    constants = {name: item for name, item in attributes.items() if name not in variables and name not in derived}
    return Record(cls, variables, constants, derived, is_constructed)


def output_record(value: Any) -> Record:
    """Only the plainest attributes are constants, since any other might hold an output."""
    attributes, types = attributes_of(value), {field.name: field.type for field in dataclasses.fields(value)}
    constants = {
        name: item
        for name, item in attributes.items()
        if (type(item) in (type(None), str, bool, int) or isinstance(item, Enum))
        and not is_variable(item, types.get(name))
    }
    return Record(type(value), {name: item for name, item in attributes.items() if name not in constants}, constants)


def _parameters(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.init]


def _derived(value: Any, attributes: dict[str, Any], variables: dict[str, Any]) -> tuple[str, ...]:
    """The attributes that come out the same from a new call of the constructor."""
    cls = type(value)
    parameters = _parameters(cls)
    try:
        if lost := [name for name in inspect.signature(cls).parameters if _is_init_only(cls, name)]:
            raise TypeError(f"it does not keep {lost[0]}")
        twin = cls(**{name: copied(getattr(value, name)) for name in parameters})
    except (TypeError, ValueError) as error:
        raise TracingError(
            f"{cls.__name__} has attributes besides its fields, but cannot be made from those fields: {error}",
            ways_out=[WayOut("Pass the numbers as a dict, and make the instance inside f.")],
        ) from error
    again = attributes_of(twin)
    same = [name for name, item in attributes.items() if are_alike(item, again.get(name, twin), (value, twin))]
    for name in [name for name in attributes if name not in same]:
        # Floats in a place that the constructor leaves empty may be a cache of what f would compute from the fields.
        is_cache = name not in parameters and _holds_floats(attributes[name]) and not _holds_floats(again.get(name))
        if is_cache or name in variables:
            raise _not_reproduced(cls, name)
    return tuple(name for name in same if name not in parameters)


def _is_init_only(cls: Any, name: str) -> bool:
    return name in cls.__dataclass_fields__ and name not in [field.name for field in dataclasses.fields(cls)]


def _holds_floats(value: object) -> bool:
    return not _kinds(value).isdisjoint("fc")


def _not_reproduced(cls: type, name: str) -> TracingError:
    return TracingError(
        f"{cls.__name__}.{name} is not what the constructor makes of the instance's fields, so how it depends on them "
        "is unknown.",
        ways_out=[_ITS_OWN_FIELDS],
    )


def is_variable(value: object, annotation: object = None) -> bool:
    """Integers count as floats here too, unless the field is declared to hold integers."""
    if trace_of(value) is not None:
        return True
    is_count = _INTEGER_TYPE.search(text := str(annotation)) and "float" not in text
    return not _kinds(value).isdisjoint("fc" if is_count else "iufc")


def _kinds(value: Any, outer: tuple[int, ...] = ()) -> set[str]:
    """Of the dtypes in a value, however its containers nest. ``outer`` has the ids of those around it."""
    if sp.issparse(value) or isinstance(value, type | Enum) or id(value) in outer:
        return set()
    if is_record(value):
        items: Any = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping | tuple | list):
        items = value.values() if isinstance(value, Mapping) else value
    elif isinstance(value, numbers.Number) or hasattr(value, "__array__"):
        array = np.asarray(value)
        holds_numbers = array.dtype == object and all(isinstance(item, numbers.Complex) for item in array.flat)
        return {"f" if holds_numbers else array.dtype.kind}
    else:
        return set()
    return {kind for item in items for kind in _kinds(item, (*outer, id(value)))}
