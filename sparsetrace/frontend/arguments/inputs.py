"""Takes the chosen arguments apart into a flat vector, and makes arguments like them from other numbers."""

import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsetrace.errors import BLACK_BOX, TracingError
from sparsetrace.frontend.arguments.containers import container_of, table_around, table_derivation
from sparsetrace.frontend.arguments.contents import is_record, rebound
from sparsetrace.frontend.arguments.derivation import Derivation
from sparsetrace.frontend.arguments.real_form import as_parts, numbers_in
from sparsetrace.frontend.arguments.records import Record, input_record, is_variable
from sparsetrace.frontend.arguments.structure import (
    Constant,
    Leaf,
    is_container,
    is_number,
    labeled_items,
    like_sequence,
)
from sparsetrace.frontend.arguments.tables import description_of, is_table
from sparsetrace.frontend.arguments.wrappers import wrapper_of
from sparsetrace.frontend.values._adoption import trace_of

KeyOrders = dict[tuple[str, frozenset[Hashable]], list[Hashable]]
"""For the label and the keys of each dict, the order in which those keys first came."""
Dresses = dict[str, Callable[[Any], Any]]
"""By the label of a leaf or a container, what makes an object of its own class from a bare array or container."""
_NO_NUMBERS = np.empty(0)
_PLAIN = np.ndarray, float, list


class Inputs:
    """Some arguments, taken apart one after another.

    ``shared`` holds what their copies have in common with them besides numbers, such as a dataclass's other fields.
    ``conversions`` says which leaves f gets as something else than they were, in case it should fail for that.
    They are *dressed* if f gets a leaf or a container in a class of its own, and not as a bare array or dict.
    """

    def __init__(self, key_orders: KeyOrders | None = None) -> None:
        self.layout: list[Leaf] = []
        self.shared: list[object] = []
        self.tables: dict[str, Sequence[Any]] = {}  # the axes of each Series and DataFrame, by its label
        self.conversions: list[str] = []
        self.dresses: Dresses = {}
        self.record_classes: set[type] = set()
        self.is_complex = self.is_dressed = self.runs_constructors = False
        self._key_orders, self._pieces = key_orders, [_NO_NUMBERS]
        self._records: list[object] = []  # the dataclasses around the value at hand

    def take_vector(self) -> np.ndarray:
        """A copy of all the numbers, in real form."""
        pieces, self._pieces = self._pieces, []
        return np.concatenate(pieces, dtype=float)

    def add(self, label: str, value: Any) -> Any:
        """Returns the value's structure."""
        if self._records and not is_variable(value):
            self.shared.append(value)
            return Constant(value)
        if type(value) is np.ndarray or not is_branch(value):
            return self._add_leaf(label, value)
        if not is_container(value):
            return self._add_record(label, value)
        if container := container_of(value):
            self._dress(label, partial(container.around, value), container, container.derivation)
        elif type(value) is not dict and isinstance(value, Mapping):
            self.conversions.append(f"{label} is a {type(value).__name__}, which reaches f as a plain dict.")
        if isinstance(value, Mapping):
            items = dict(value.items())
            return {key: self.add(f"{label}[{key!r}]", items[key]) for key in self._keys(label, items)}
        return like_sequence(value, [self.add(*each) for each in labeled_items(label, value)])

    def _add_record(self, label: str, value: Any) -> Record:
        if any(value is outer for outer in self._records):
            raise TypeError(f"{label} refers back to a dataclass that holds it, so its numbers cannot be listed")
        record = input_record(value)
        self.shared.append((record.cls, record.derivation or record.constants))
        self.record_classes.add(record.cls)
        self.runs_constructors |= record.derivation is not None
        self._records.append(value)
        variables = {name: self.add(f"{label}.{name}", item) for name, item in record.variables.items()}
        self._records.pop()
        return record._replace(variables=variables)

    def _add_leaf(self, label: str, value: Any) -> Leaf:
        array, layout = _numeric_array(label, value), self.layout
        is_complex = array.dtype.kind == "c"
        if type(value) not in _PLAIN and not is_number(value):
            self._add_foreign(label, value)
        elif self._records and array.dtype.kind in "iu":
            self.conversions.append(f"{label} reaches f as floats, since its field is not declared to hold integers.")
        layout.append(leaf := Leaf(label, array.shape, layout[-1].span.stop if layout else 0, is_complex))
        self._pieces.append(as_parts(array) if is_complex else array.ravel())
        self.is_complex |= is_complex
        return leaf

    def _add_foreign(self, label: str, value: Any) -> None:
        if is_table(value):
            self.tables[label] = value.axes
            derivation = table_derivation(value)
            self._dress(label, partial(table_around, value, derivation), description_of(value), derivation)
        elif wrapper := wrapper_of(value):
            self._dress(label, wrapper.around, wrapper, wrapper.derivation)
        else:
            conversion = f"{label} is a {type(value).__name__}, which reaches f as a plain array."
            if self._records:  # it may well be data, whose mask or unit matters
                raise TypeError(f"{conversion} Make it one yourself, or pass it to f as an argument of its own.")
            self.conversions.append(conversion)

    def _dress(self, label: str, dress: Callable[[Any], Any], description: object, derivation: Derivation) -> None:
        self.dresses[label], self.is_dressed = dress, True
        self.shared.append(description)
        self.runs_constructors |= derivation.make is not None

    def _keys(self, label: str, items: dict[Hashable, Any]) -> list[Hashable]:
        keys = list(items)
        return keys if self._key_orders is None else self._key_orders.setdefault((label, frozenset(keys)), keys)


def rebuilt(
    label: str,
    original: Any,
    structure: Any,
    vector: Any,
    make_leaf: Callable[[Any, Any], Any],
    dresses: Dresses | None,
) -> Any:
    """Like the original, with ``make_leaf(original leaf, its numbers in the vector)`` for each leaf.

    Without ``dresses`` the leaves stay bare, and the containers are builtin ones.
    """
    if type(structure) is Leaf:
        bare = make_leaf(original, numbers_in(vector, structure))
    elif type(structure) is Constant:
        return original
    else:
        like = partial(rebuilt, vector=vector, make_leaf=make_leaf, dresses=dresses)
        if type(structure) is Record:
            parts = structure.variables.items()
            variables = {name: like(f"{label}.{name}", getattr(original, name), part) for name, part in parts}
            return rebound(structure.constructed(variables, original), original)
        if type(structure) is dict:
            bare = {key: like(f"{label}[{key!r}]", item, structure[key]) for key, item in original.items()}
        else:
            items = zip(labeled_items(label, original), structure, strict=True)
            bare = like_sequence(original, [like(*labeled, part) for labeled, part in items])
    return dresses[label](bare) if dresses and label in dresses else bare


def is_branch(value: Any) -> bool:
    """A list is an array to be, unless it holds tuples, dicts or dataclasses."""
    if isinstance(value, list):
        return bool(value) and (isinstance(value[0], tuple | Mapping) or is_record(value[0]))
    return is_container(value) or is_record(value)


def _numeric_array(label: str, value: Any) -> np.ndarray:
    if trace_of(value) is not None:
        raise TracingError(
            f"{label} is a traced value from another trace. Traces cannot be nested; for second derivatives use "
            "the Hessian functions.",
            ways_out=BLACK_BOX,
        )
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{label} is ragged; pass arrays of different shapes as a tuple") from None
    if array.dtype == object and all(isinstance(item, numbers.Complex) for item in array.flat):
        array = array.astype(float if all(isinstance(item, numbers.Real) for item in array.flat) else complex)
    if array.dtype.kind not in "biufc":
        what = f"an array of dtype {array.dtype}" if array.ndim else repr(value)
        raise TypeError(f"{label} must hold real numbers or complex ones, but it is {what}")
    return array
