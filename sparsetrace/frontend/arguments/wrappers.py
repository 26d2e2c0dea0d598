"""Objects that keep one number in an attribute and stand for it, as the parameters of a fit do."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.frontend.arguments.contents import with_attributes


class Wrapper(NamedTuple):
    """Such an object, without its number. ``name`` is the attribute for that."""

    cls: type
    name: str
    attributes: dict[str, Any]

    def around(self, number: Any) -> Any:
        return with_attributes(object.__new__(self.cls), self.attributes | {self.name: number.item()})


def wrapper_of(value: Any) -> Wrapper | None:
    """None unless a copy with another number in one of the attributes stands for that other number."""
    cls = type(value)
    if cls.__new__ is not object.__new__ or hasattr(cls, "__array_ufunc__") or (number := np.asarray(value)).ndim:
        return None
    attributes, other = getattr(value, "__dict__", {}), np.nextafter(number.real, np.inf, dtype=float)
    for name, item in attributes.items():
        if isinstance(item, numbers.Number) and item == number:
            wrapper = Wrapper(cls, name, attributes | {name: None})
            if np.asarray(wrapper.around(other)) == other != number:
                return wrapper
    return None
