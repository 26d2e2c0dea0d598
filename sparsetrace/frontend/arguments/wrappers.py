"""Objects that keep one number in an attribute and stand for it, as the parameters of a fit do."""

import numbers
from contextlib import suppress
from copy import copy, deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.frontend.arguments.contents import attributes_of, rebound, with_attributes
from sparsetrace.frontend.arguments.derivation import Attributes, Derivation, by_constructor, reproduced

_STEP = 1e-6


class Wrapper(NamedTuple):
    """Such an object, without its number. ``name`` is the attribute for that."""

    cls: type
    name: str
    derivation: Derivation

    def around(self, array: Any) -> Any:
        instance: object = object.__new__(self.cls)
        made = self.derivation.made(array.item())
        return rebound(with_attributes(self.derivation.complete(instance, made), {self.name: array.item()}), made)


def wrapper_of(value: Any) -> Wrapper | None:
    """None unless a copy with another number in one of the attributes stands for that other number."""
    if not _may_be_wrapper(value):
        return None
    value = copy(value)  # a class with a copy of its own leaves out its links to other objects
    if (name := _place_of_number(value)) is None:
        return None
    others = attributes_of(value)
    number = others.pop(name)
    derivation = _by_setter(value, others, number) or by_constructor(value, others, number, None, _number_of)
    return Wrapper(type(value), name, derivation)


def is_tied(value: Any) -> bool:
    """Whether this is a wrapper that works out its number from other objects."""
    return _may_be_wrapper(value) and _place_of_number(value) is None


def _may_be_wrapper(value: Any) -> bool:
    cls = type(value)
    is_plain_class = cls.__new__ is object.__new__ and hasattr(cls, "__array__") and not hasattr(cls, "__array_ufunc__")
    return is_plain_class and not np.asarray(value).ndim


def _number_of(value: object) -> complex:
    return np.asarray(value).item()


def _place_of_number(value: Any) -> str | None:
    number, attributes = _number_of(value), attributes_of(value)
    other = float(np.nextafter(number.real, np.inf))
    for name, item in attributes.items():
        if isinstance(item, numbers.Number) and item == number:
            changed = with_attributes(object.__new__(type(value)), attributes | {name: other})
            if _number_of(changed) == other != number:
                return name
    return None


def _by_setter(value: Any, attributes: Attributes, number: Any) -> Derivation | None:
    """A property that sets the number says what goes with it. All else is constant."""
    members = {name: member for base in type(value).__mro__[::-1] for name, member in vars(base).items()}
    setters = [name for name, member in members.items() if type(member) is property and member.fset]
    for name in setters:
        for other in number + _STEP * (abs(number) or 1) * np.array([1, -1]):  # one side may be past a bound
            with suppress(Exception):  # then this property is no way to set it
                if getattr(value, name) == number and _number_of(moved := _set(value, name, other.item())) == other:
                    before = deepcopy(value)
                    same = reproduced(attributes_of(before), before, moved)
                    kept = {key: item for key, item in attributes.items() if key in same}
                    derived = tuple(key for key in attributes if key not in same)
                    return Derivation(kept, derived, (), partial(_set, value, name) if derived else None)
    return None


def _set(original: Any, name: str, number: Any) -> Any:
    setattr(instance := deepcopy(original), name, number)
    return instance
