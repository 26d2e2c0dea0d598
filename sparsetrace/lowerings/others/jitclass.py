"""A class compiled by numba is traced through its Python source, on a *twin* that keeps the fields in Python."""

from functools import cache
from typing import Any

from numba import types
from numba.experimental.jitclass import _box  # type: ignore[attr-defined]
from numba.experimental.jitclass.base import JitClassType

from sparsetrace.frontend.hooks._hooks import natively
from sparsetrace.frontend.values.refusal import running_trace
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace

_CASTS = (types.Float, float), (types.Complex, complex), (types.Integer, int)


class Twin:
    _fields: dict[str, types.Type]

    def __setattr__(self, name: str, value: Any) -> None:
        cast = next((cast for kind, cast in _CASTS if isinstance(self._fields.get(name), kind)), None)
        super().__setattr__(name, value if cast is None else cast(value))


@cache
def _twin_class(class_type: Any) -> type[Twin]:
    members: dict[str, Any] = {name: method.py_func for name, method in class_type.jit_methods.items()}
    members |= {name: staticmethod(method) for name, method in class_type.jit_static_methods.items()}
    for name, parts in class_type.jit_props.items():
        members[name] = property(*(getattr(parts.get(part), "py_func", None) for part in ("get", "set")))
    return type(class_type.class_name, (Twin,), members | {"_fields": class_type.struct})


def is_instance(value: object) -> bool:
    return issubclass(type(value), Twin | _box.Box)


@lowers(JitClassType.__call__, trigger="unwrapped", also_for=lambda value: type(value).__base__ is Twin)
def construct(trace: Trace, cls: Any, /, *args: Any, **kwargs: Any) -> Twin:
    return _twin_class(cls.class_type)(*(twin_of(trace, arg) for arg in args), **kwargs)


def twin_of(trace: Trace, value: Any) -> Any:
    """What stands for a compiled instance for the rest of the run. Any other value is as it was."""
    if not issubclass(type(value), _box.Box):
        return value
    address, twins = _box.box_get_dataptr(value), trace.foreign.twins
    if address not in twins:
        twin = object.__new__(_twin_class(value._numba_type_.class_type))
        fields = {name: natively(getattr, value, name) for name in twin._fields}
        twins[address] = twin
        vars(twin).update({name: twin_of(trace, field) for name, field in fields.items()})
    if type(value).__base__ is _box.Box:
        trace.foreign.disguised.append((value, type(value)))
        value.__class__ = _reading_from_twin(value.__class__)
    return twins[address]


@cache
def _reading_from_twin(cls: Any) -> type:
    """The getters of a compiled instance cannot be hooked, so it has this class while it has a twin."""

    def get(self: Any, name: str) -> Any:
        trace: Any = running_trace.get()
        twin = None if trace is None or name[:2] == "__" else trace.foreign.twins.get(_box.box_get_dataptr(self))
        return cls.__getattribute__(self, name) if twin is None or name == "_numba_type_" else getattr(twin, name)

    return type(cls.__name__, (cls,), {"__slots__": (), "__getattribute__": get})
