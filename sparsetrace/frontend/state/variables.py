"""Holders of things that go by name: attributes, globals and free variables."""

from collections.abc import Iterator, MutableMapping
from functools import lru_cache
from types import FunctionType, MemberDescriptorType
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.frontend.frames.bytecode import Survey
from sparsetrace.frontend.state.holders import MISSING, Entries
from sparsetrace.frontend.values._adoption import trace_of

_NO_NAMES = frozenset([MISSING, "__warningregistry__"])


class Names:
    """What the code that has run so far mentions."""

    def __init__(self, any: bool = False) -> None:
        self.used: set[str] = set()
        self.stored: set[str] = set()
        self.passed_on: set[str] = set()
        self.viewed: set[str] = set()
        self.any = any  # some code works out a name as it runs

    def add(self, code: Survey) -> None:
        self.used |= code.names
        self.stored |= code.stored
        self.passed_on |= code.passed_on
        self.viewed |= code.viewed
        self.any |= code.any_attribute or code.any_global

    def only_read(self, name: str, value: object) -> bool:
        """Whether the contents of this variable's list, dict or matrix cannot have been changed through it."""
        if self.any or name in self.passed_on:
            return False
        if type(value) is np.ndarray:
            return name not in self.viewed and not value.dtype.hasobject
        return type(value) in (list, dict) or (
            issubclass(type(value), (sp.sparray, sp.spmatrix)) and name not in self.viewed
        )


class Variables(Entries):
    """Only what f's code can have written counts as changed, so that other threads' writes stay."""

    def __init__(self, owner: MutableMapping[str, Any], names: Names) -> None:
        super().__init__(owner)
        self._names = names

    @property
    def subject(self) -> int:
        return id(self.owner.subject if isinstance(self.owner, ClassAttributes | Fields) else self.owner)

    def changes(self, now: dict[str, Any]) -> frozenset[str]:
        changed = super().changes(now) - _NO_NAMES
        if self._names.any or not changed:
            return changed
        # A library may write for f, as cached_property does, so a new attribute counts too.
        new = (changed - self.held.keys()) & self._names.used
        return new.union(name for name in changed if self._is_by_f(name, now))

    def differences(self, now: dict[str, Any]) -> frozenset[str]:
        return super().changes(now)

    def is_surely_by_f(self, now: dict[str, Any]) -> bool:
        return all(self._is_by_f(name, now) for name in self.changes(now))

    def _is_by_f(self, name: str, now: dict[str, Any]) -> bool:
        return name in self._names.stored or trace_of(now.get(name)) is not None

    def write(self, now: dict[str, Any]) -> None:
        self.assign(self.owner, self.changes(now), self.held)


class ClassAttributes(MutableMapping[str, Any]):
    def __init__(self, cls: type) -> None:
        self.subject = cls

    def __getitem__(self, name: str) -> Any:
        return vars(self.subject)[name]

    def __setitem__(self, name: str, value: Any) -> None:
        type.__setattr__(self.subject, name, value)

    def __delitem__(self, name: str) -> None:
        type.__delattr__(self.subject, name)

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self.subject))

    def __len__(self) -> int:
        return len(vars(self.subject))

    def items(self) -> Any:
        return vars(self.subject).items()


class Fields(MutableMapping[str, Any]):
    """Each is a descriptor and the object that it is used on. Any may be empty."""

    def __init__(self, subject: object, fields: dict[str, tuple[Any, Any]]) -> None:
        self.subject, self.fields = subject, fields

    @classmethod
    def slots(cls, value: object) -> "Fields":
        return cls(value, {name: (member, value) for name, member in slots_of(type(value))})  # type: ignore[arg-type]

    @classmethod
    def free_variables(cls, function: FunctionType) -> "Fields":
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        return cls(function, {name: (type(cell).cell_contents, cell) for name, cell in cells})

    def __getitem__(self, name: str) -> Any:
        descriptor, owner = self.fields[name]
        return descriptor.__get__(owner)

    def __setitem__(self, name: str, value: Any) -> None:
        descriptor, owner = self.fields[name]
        descriptor.__set__(owner, value)

    def __delitem__(self, name: str) -> None:
        descriptor, owner = self.fields[name]
        descriptor.__delete__(owner)

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self.items())

    def __len__(self) -> int:
        return len(self.items())

    def items(self) -> Any:
        filled = []
        for name, (descriptor, owner) in self.fields.items():
            try:  # noqa: SIM105  # this runs for every closure on every call
                filled.append((name, descriptor.__get__(owner)))
            except (AttributeError, ValueError):
                pass
        return filled


@lru_cache(maxsize=1024)
def slots_of(cls: type) -> list[tuple[str, MemberDescriptorType]]:
    bases = reversed(cls.__mro__)  # a slot that is declared again hides its base's, which stays empty
    members = (item for base in bases if "__slots__" in vars(base) for item in vars(base).items())
    return [(name, member) for name, member in members if type(member) is MemberDescriptorType]
