"""Dataclasses as inputs and as outputs."""

import dataclasses
import inspect
import numbers
import re
from collections.abc import Mapping
from enum import Enum
from functools import lru_cache
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetrace.errors import TracingError, WayOut
from sparsetrace.frontend.arguments.contents import (
    are_alike,
    attributes_of,
    copied,
    is_record,
    may_hold_floats,
    refers_to,
    with_attributes,
)
from sparsetrace.frontend.arguments.derivation import (
    Attributes,
    Construction,
    Derivation,
    by_twin,
    reproduced,
    without_derived,
)
from sparsetrace.frontend.arguments.registers import CONSTRUCTORS
from sparsetrace.frontend.arguments.withheld import Withheld, not_reproduced
from sparsetrace.frontend.frames.bytecode import Survey, survey
from sparsetrace.frontend.values._adoption import trace_of

_IMMUTABLE = {type(None), str, bool, int, float}
_INTEGER_TYPE = re.compile(r"\b(u?int(\d*|_|p)|integer)\b")


class Record(NamedTuple):
    """A dataclass taken apart. One that may have attributes which follow from its variables has a ``derivation``."""

    cls: type
    variables: dict[str, Any]
    constants: dict[str, Any]
    derivation: Derivation | None = None

    def holding(self, variables: dict[str, Any]) -> Any:
        """An instance with these attributes. None of its code runs."""
        derived = dict.fromkeys(self.derivation.derived if self.derivation else ())
        return with_attributes(object.__new__(self.cls), derived | self.constants | variables)

    def constructed(self, variables: dict[str, Any], original: object) -> Any:
        """An instance as f should get it: what is derived from the variables must depend on them."""
        if self.derivation is None:
            instance = self.holding(variables)
        else:
            made = self.derivation.made(variables)
            instance = self.derivation.complete(self.holding(variables) if isinstance(made, Exception) else made, made)
        for name, item in self.constants.items():
            if type(item) not in _IMMUTABLE and getattr(instance, name) is item:
                with_attributes(instance, {name: _kept_apart(instance, original, name, item)})
        return instance


def _kept_apart(instance: object, original: Any, name: str, item: Any) -> Any:
    """A constant must carry no numbers between the two: as a cache that is still empty, or by a link to its owner."""
    if type(item) in (dict, list, set) and not item:
        return type(item)()
    if refers_to(item, original):
        return Withheld(instance, name, item)
    factory = getattr(original.__dataclass_fields__.get(name), "default_factory", dataclasses.MISSING)
    if factory is dataclasses.MISSING or isinstance(item, np.ndarray) or may_hold_floats(item, original):
        return item
    return fresh if are_alike(item, fresh := factory(), (original, instance)) else item


def input_record(value: Any) -> Record:
    """The variables are the constructor's fields that hold numbers."""
    cls: type = type(value)
    attributes = attributes_of(value)
    fields = [field for field in dataclasses.fields(cls) if field.init and field.name in attributes]
    numeric = [each.name for each in fields if is_variable(attributes[each.name], each.type)]
    variables = {name: attributes[name] for name in numeric if name not in _caches(cls)}
    others = {name: item for name, item in attributes.items() if name not in variables}
    assigned = {
        name for name in (_assigned(cls) | _caches(cls)) & others.keys() if may_hold_floats(others[name], value)
    }
    if len(attributes) == len(fields) and not assigned:
        return Record(cls, variables, others)
    derivation = _derivation(value, variables, others, assigned)
    return Record(cls, variables, derivation.kept, derivation)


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


@lru_cache(maxsize=256)
def _assigned(cls: type, by_constructors: bool = True) -> frozenset[str]:
    """The attributes that the class's own methods assign."""
    return frozenset().union(*(found.stored for found in _surveys(cls, by_constructors)))


@lru_cache(maxsize=256)
def _caches(cls: type) -> frozenset[str]:
    """The private fields that start as None or as an empty container, and that the class's own methods fill."""
    surveys = _surveys(cls, by_constructors=False)
    return frozenset(
        each.name
        for each in dataclasses.fields(cls)
        if each.name.startswith("_")
        and any(
            (each.default is None and each.name in found.stored)
            or (each.default_factory in (dict, list) and each.name in found.passed_on)
            for found in surveys
        )
    )


def _surveys(cls: type, by_constructors: bool) -> list[Survey]:
    """Of the class's own methods. A generated constructor only stores its arguments."""
    members = [(name, member) for base in cls.__mro__ for name, member in vars(base).items()]
    methods = [
        getattr(member, "fget", member) for name, member in members if by_constructors or name not in CONSTRUCTORS
    ]
    codes = [method.__code__ for method in methods if type(method) is FunctionType]
    return [survey(code) for code in codes if code.co_filename != "<string>"]


def _derivation(value: Any, variables: Attributes, others: Attributes, assigned: set[str]) -> Derivation:
    """A field that the class fills in itself is left to it, unless that gives another value than the instance has."""
    cls: type = type(value)
    fields = [field for field in dataclasses.fields(cls) if field.init and field.name in others]
    by_methods = assigned & (_assigned(cls, by_constructors=False) | _caches(cls))
    settings = {each.name: others[each.name] for each in fields if not (each.name in by_methods and _has_default(each))}
    try:
        if lost := [name for name in inspect.signature(cls).parameters if _is_init_only(cls, name)]:
            raise TypeError(f"it does not keep {lost[0]}")
        optional = [name for name in inspect.signature(cls).parameters if name in assigned and name in settings]
        twin = (make := without_derived(Construction(cls, settings, "**"), value, optional, variables))(
            copied(variables)
        )
    except (TypeError, ValueError) as error:
        raise TracingError(
            f"{cls.__name__} has attributes besides its fields, but cannot be made from those fields: {error}",
            ways_out=[WayOut("Pass the numbers as a dict, and make the instance inside f.")],
        ) from error
    if changed := variables.keys() - reproduced(variables, value, twin):
        raise not_reproduced(cls, min(changed))
    shared = {name: item for name, item in make.settings.items() if name not in assigned}
    derivation = by_twin(
        value, {name: item for name, item in others.items() if name not in shared}, variables, make, twin
    )
    return derivation._replace(kept=derivation.kept | shared)


def _has_default(field: dataclasses.Field[Any]) -> bool:
    return not (field.default is field.default_factory is dataclasses.MISSING)


def _is_init_only(cls: Any, name: str) -> bool:
    return name in cls.__dataclass_fields__ and name not in [field.name for field in dataclasses.fields(cls)]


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
