"""Dataclasses as inputs and as outputs."""

import dataclasses
import numbers
import re
from collections.abc import Mapping
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetrace.errors import TracingError, WayOut
from sparsetrace.frontend.values._adoption import trace_of

_INTEGER_TYPE = re.compile(r"\b(u?int(\d*|_|p)|integer)\b")
_ITS_OWN_FIELDS = WayOut("Make a new instance after changing a field, or compute that attribute in a property.")


class Record(NamedTuple):
    """A dataclass taken apart. ``derived`` names the attributes that its constructor computes from the fields."""

    cls: type
    variables: dict[str, Any]
    constants: dict[str, Any]
    derived: tuple[str, ...] = ()

    def holding(self, variables: dict[str, Any]) -> Any:
        """An instance with these attributes. None of its code runs."""
        return with_attributes(object.__new__(self.cls), dict.fromkeys(self.derived) | self.constants | variables)

    def constructed(self, variables: dict[str, Any]) -> Any:
        """An instance as f should get it: what is derived from the variables must depend on them."""
        if not self.derived:
            return self.holding(variables)
        given = self.constants | variables
        instance = self.cls(**{name: given.pop(name) for name in _parameters(self.cls)})
        if stale := [name for name in given if trace_of(getattr(instance, name, None)) is not None]:
            raise _not_reproduced(self.cls, stale[0])
        return with_attributes(instance, given)


def is_record(value: object) -> bool:
    return hasattr(cls := type(value), "__dataclass_fields__") and not hasattr(cls, "__array__")


def input_record(value: Any) -> Record:
    """The variables are the fields that hold numbers."""
    cls, attributes = type(value), attributes_of(value)
    computes = hasattr(cls, "__post_init__") or not cls.__dataclass_params__.init
    derived = _derived(value, attributes) if computes and attributes.keys() - _parameters(cls) else ()
    fields = [field for field in dataclasses.fields(cls) if field.name in attributes and (field.init or not computes)]
    variables = {each.name: attributes[each.name] for each in fields if _is_variable(attributes[each.name], each.type)}
    constants = {name: item for name, item in attributes.items() if name not in variables and name not in derived}
    return Record(cls, variables, constants, derived)


def output_record(value: Any) -> Record:
    """Only the plainest attributes are constants, since any other might hold an output."""
    attributes, types = attributes_of(value), {field.name: field.type for field in dataclasses.fields(value)}
    constants = {
        name: item
        for name, item in attributes.items()
        if (type(item) in (type(None), str, bool, int) or isinstance(item, Enum))
        and not _is_variable(item, types.get(name))
    }
    return Record(type(value), {name: item for name, item in attributes.items() if name not in constants}, constants)


def attributes_of(value: Any) -> dict[str, Any]:
    """Fields first. What a ``cached_property`` has stored is left out, since it holds for the old numbers."""
    cls, state = type(value), object.__getstate__(value)
    stored = (state[0] or {}) | state[1] if isinstance(state, tuple) else state or {}
    fields = [field.name for field in dataclasses.fields(cls)] if is_record(value) else []
    attributes = {name: getattr(value, name) for name in fields if hasattr(value, name)} | stored  # type: ignore[operator]
    return {name: item for name, item in attributes.items() if type(getattr(cls, name, None)) is not cached_property}


def with_attributes(instance: Any, attributes: dict[str, Any]) -> Any:
    for name, item in attributes.items():
        object.__setattr__(instance, name, item)  # past a frozen class's guard
    return instance


def _parameters(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.init]


def _derived(value: Any, attributes: dict[str, Any]) -> tuple[str, ...]:
    """The attributes that come out the same from a new call of the constructor."""
    cls = type(value)
    parameters = _parameters(cls)
    try:
        again = attributes_of(dataclasses.replace(value))
    except (TypeError, ValueError) as error:
        raise TracingError(
            f"{cls.__name__} computes attributes in its constructor, but cannot be made from its fields: {error}",
            ways_out=[WayOut("Pass the numbers as a dict, and make the instance inside f.")],
        ) from error
    same = [name for name, item in again.items() if name in attributes and _agree(item, attributes[name])]
    if changed := [name for name in parameters if name not in same]:
        raise _not_reproduced(cls, changed[0])
    return tuple(name for name in same if name not in parameters)


def _not_reproduced(cls: type, name: str) -> TracingError:
    return TracingError(
        f"{cls.__name__}.{name} is not what the constructor makes of the instance's fields, so how it depends on them "
        "is unknown.",
        ways_out=[_ITS_OWN_FIELDS],
    )


def _agree(first: object, second: object) -> bool:
    """In the numbers that they hold."""
    ours, theirs = _arrays(first), _arrays(second)
    same = (np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True))
    return first is second or (len(ours) == len(theirs) and all(same))


def _is_variable(value: object, annotation: object) -> bool:
    """Integers count as floats here too, unless the field is declared to hold integers."""
    if trace_of(value) is not None:
        return True
    kinds = {array.dtype.kind for array in _arrays(value)}
    is_count = _INTEGER_TYPE.search(text := str(annotation)) and "float" not in text
    return not kinds.isdisjoint("fc" if is_count else "iufc")


def _arrays(value: Any) -> list[np.ndarray]:
    """The numbers in a value, however it nests."""
    if sp.issparse(value) or isinstance(value, type | Enum):
        return []
    if is_record(value):
        value = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, Mapping | tuple | list):
        return [array for item in (value.values() if isinstance(value, Mapping) else value) for array in _arrays(item)]
    if isinstance(value, numbers.Number) or hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
            array = array.astype(float)
        return [array] if array.dtype.kind in "biufc" else []
    return []
