"""Subclasses of dict, tuple, list and pandas's tables as inputs, which may have attributes besides their items."""

from collections import OrderedDict, UserDict, defaultdict
from collections.abc import Hashable, Mapping
from copy import deepcopy
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.frontend.arguments.contents import attributes_of, is_record, rebound, with_attributes
from sparsetrace.frontend.arguments.derivation import (
    Attributes,
    Construction,
    Derivation,
    by_constructor,
    by_twin,
    reproduced,
)
from sparsetrace.frontend.arguments.structure import is_container
from sparsetrace.frontend.arguments.tables import like_table, with_labels
from sparsetrace.frontend.arguments.wrappers import is_tied

Items = dict[Hashable, Any]


class Container(NamedTuple):
    """Such an instance, without its items. ``aliases`` has the keys of those that are attributes too."""

    cls: type
    aliases: dict[str, Hashable]
    derivation: Derivation
    is_its_own_dict: bool

    def around(self, original: object, contents: Any) -> Any:
        """The items are stored as they are: the class's own code may convert or reject them."""
        made = self.derivation.made(contents.copy() if type(contents) is dict else list(contents))
        instance = self._holding(contents)
        if self.is_its_own_dict:
            return with_attributes(instance, {"__dict__": instance})
        self.derivation.complete(instance, made)
        with_attributes(instance, {name: contents[key] for name, key in self.aliases.items()})
        return rebound(rebound(instance, original), made)

    def _holding(self, contents: Any) -> Any:
        cls: Any = self.cls
        if issubclass(cls, UserDict):
            return with_attributes(object.__new__(cls), {"data": contents})
        if issubclass(cls, tuple):
            return tuple.__new__(cls, contents)
        base: Any = next(base for base in (OrderedDict, defaultdict, dict, list) if issubclass(cls, base))
        instance = base.__new__(cls)
        if base is list:
            list.extend(instance, contents)
        for key, item in contents.items() if base is not list else ():
            base.__setitem__(instance, key, item)
        return instance


def container_of(value: Any) -> Container | None:
    """None for a builtin, a bare named tuple, and a class whose items are not stored as they are, in a known place."""
    cls = type(value)
    if cls in (dict, tuple, list) or not _stores_plainly(value):
        return None
    is_mapping, attributes = isinstance(value, Mapping), attributes_of(value)
    if hasattr(cls, "_make") and not (is_mapping or attributes):
        return None
    contents: Any = dict(value.items()) if is_mapping else list(value)
    aliases = _aliases(contents, attributes) if is_mapping else {}
    storage = value.data if isinstance(value, UserDict) else value
    others = {name: item for name, item in attributes.items() if item is not storage and name not in aliases}
    derivation = _derivation(value, others, contents) if others else Derivation({})
    if isinstance(value, defaultdict):
        derivation.kept["default_factory"] = value.default_factory
    return Container(cls, aliases, derivation, getattr(value, "__dict__", None) is value)


def table_derivation(table: Any) -> Derivation:
    """Of the attributes that a subclass has declared as its metadata."""
    attributes = {name: vars(table)[name] for name in (vars(table).keys() & table._metadata) - {"_name"}}
    if not attributes:
        return Derivation({})
    make, numbers = partial(with_labels, table), table.to_numpy(copy=True)
    return by_twin(table, attributes, numbers, make, make(numbers))


def table_around(original: Any, derivation: Derivation, values: Any) -> Any:
    return derivation.complete(like_table(original, values), derivation.made(values))


def _stores_plainly(value: Any) -> bool:
    if not isinstance(value, Mapping):
        is_compiled = hasattr(type(value), "n_fields")  # as the results of `os.stat` are
        return not is_compiled and type(value).__iter__ in (tuple.__iter__, list.__iter__)
    storage = value.data if isinstance(value, UserDict) else value
    return isinstance(storage, dict) and all(dict.get(storage, key) is item for key, item in value.items())


def _aliases(items: Items, attributes: Attributes) -> dict[str, Hashable]:
    """Equal numbers may be one object by chance, but arrays may not."""
    keys = {id(item): key for key, item in items.items() if isinstance(item, np.ndarray)}
    return {
        name: name if items.get(name, items) is item else keys[id(item)]
        for name, item in attributes.items()
        if items.get(name, items) is item or id(item) in keys
    }


def _derivation(value: Any, attributes: Attributes, contents: Any) -> Derivation:
    if type(contents) is list:
        return by_constructor(value, attributes, contents, "*", _numbers_of)
    if not all(type(getattr(type(value), name, None)) is FunctionType for name in ("__setitem__", "__deepcopy__")):
        return by_constructor(value, attributes, contents, "**", _numbers_of, _filled)
    tied = [key for key, item in contents.items() if is_tied(item)]
    free = {key: item for key, item in contents.items() if key not in tied}
    derivation = by_constructor(value, attributes, free, "**", _numbers_of, _filled)
    if not isinstance(make := derivation.make, partial):
        return derivation
    # The class knows how to copy itself, and its assignments keep some attributes in step, whatever else those hold.
    twin = make(deepcopy(free))
    in_step = attributes_of(twin).keys() - reproduced(attributes_of(twin), twin, make({}))
    kept = {name: item for name, item in derivation.kept.items() if name not in in_step}
    derived = tuple(name for name in attributes if name not in kept)
    return Derivation(kept, derived, derivation.doubtful, partial(_assigned_to_copy, value, tied))


def _filled(construction: Construction, items: Items) -> Any:
    if len(instance := construction(None)):
        raise ValueError("the constructor has items of its own, from which it may have derived anything")
    for key, item in items.items():
        instance[key] = item
    return instance


def _assigned_to_copy(original: Any, tied: list[Hashable], items: Items) -> Any:
    """Items that are ``tied`` to others may be so in any order, and each round brings one more up to date."""
    instance = deepcopy(original)
    for key in [*items, *tied * len(tied)]:
        instance[key] = items[key]
    return instance


def _numbers_of(value: Any) -> object:
    """In a form that ``==`` can compare."""
    if isinstance(value, Mapping):
        return {key: _numbers_of(item) for key, item in value.items()}
    if is_container(value):
        return list(map(_numbers_of, value))
    return type(value) if is_record(value) else np.asarray(value).tobytes()
