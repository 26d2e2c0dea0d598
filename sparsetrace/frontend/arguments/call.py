"""A call of the user's function, with the chosen arguments as flat vectors."""

import inspect
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.frontend.arguments.inputs import Dresses, Inputs, KeyOrders, rebuilt
from sparsetrace.frontend.arguments.outputs import Outputs, plain_outputs
from sparsetrace.frontend.arguments.real_form import REAL_FORM
from sparsetrace.frontend.arguments.structure import Leaf, is_container, is_number, leaves, map_leaves, name_entry
from sparsetrace.frontend.arguments.withheld import WithheldError, last_read, not_reproduced
from sparsetrace.frontend.frames.stack import source_of
from sparsetrace.frontend.values._values import Traced

Positions = int | Sequence[int] | slice
_SEVERAL = tuple, list, range, slice
_MOST_NOTES = 3


def listed(name: str, positions: Any, count: int) -> list[int]:
    """A slice picks among ``count`` arguments. Other positions may be negative, or out of range."""
    try:
        if not isinstance(positions, _SEVERAL):
            return [operator.index(positions)]
        return list(range(count)[positions] if isinstance(positions, slice) else map(operator.index, positions))
    except TypeError:
        raise TypeError(f"{name} must be an int or a tuple of ints, or a slice, not {positions!r}") from None


class Arguments(NamedTuple):
    """The numbers in a call's chosen arguments, flat."""

    inputs: np.ndarray
    parameters: np.ndarray


class Call:
    """``f(*args, **kwargs)``, checked.

    ``inputs`` holds the numbers of the arguments in ``argnums``, in column order, and ``parameters`` those of
    the arguments in ``varying``. Both are copies. ``input_structure`` is that of the chosen argument, or a tuple of
    them unless ``argnums`` is a single number.

    ``dresses`` is None where f gets nothing but bare arrays in builtin containers and dataclasses.

    ``complex_outputs`` gathers the labels of the outputs that have proved complex. Those have two parts in every later
    run, even one in which they are real.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None = None,
        argnums: Positions = 0,
        varying: Positions = (),
        out: int | None = None,
        key_orders: KeyOrders | None = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be callable, not {type(f).__name__}")
        if kwargs is not None and not isinstance(kwargs, Mapping):
            raise TypeError(f"kwargs must be a dict, not {type(kwargs).__name__}")
        self.f, self.args, self.kwargs = f, tuple(args), dict(kwargs or {})
        self.argnums = self._positions("argnums", argnums)
        self.varying = () if type(varying) is tuple and not varying else self._positions("varying", varying)
        filled = () if out is None else self._positions("out", out)
        if not self.argnums or len(filled) > 1:
            raise ValueError("out must name one argument" if self.argnums else "argnums must name an argument")
        chosen = [*self.argnums, *self.varying]
        if len(set(chosen)) < len(chosen):
            raise ValueError("an argument is named twice in argnums and varying")
        self.out = filled[0] if filled else None
        if self.out is not None and not all(isinstance(v, np.ndarray | Traced) for _, v in leaves(args[self.out], "")):
            raise TypeError(f"out={out} must name an array for f to fill, not {type(args[self.out]).__name__}")
        chosen_inputs = Inputs(key_orders)
        self.structures = {k: chosen_inputs.add(f"argument {k}", self.args[k]) for k in self.argnums}
        structures = tuple(self.structures.values())
        self.input_structure = structures if isinstance(argnums, _SEVERAL) else structures[0]
        self.inputs, self.input_layout = chosen_inputs.take_vector(), chosen_inputs.layout
        self.has_complex_inputs, self.record_classes = chosen_inputs.is_complex, chosen_inputs.record_classes
        self.shared, self.runs_constructors = chosen_inputs.shared, chosen_inputs.runs_constructors
        self._conversions, self.tables = chosen_inputs.conversions, chosen_inputs.tables
        self.dresses: Dresses | None = chosen_inputs.dresses if chosen_inputs.is_dressed else None
        self.parameters: np.ndarray = np.empty(0)
        self.parameter_layout: list[Leaf] = []
        if self.varying:
            others = Inputs()
            self.structures |= {k: others.add(f"argument {k}", self.args[k]) for k in self.varying}
            self.parameters, self.parameter_layout = others.take_vector(), others.layout
            self.shared += others.shared
            self._conversions += others.conversions
            self.tables |= others.tables
            if others.is_dressed:
                self.dresses = chosen_inputs.dresses | others.dresses
            self.runs_constructors |= others.runs_constructors
        self.complex_outputs: set[str] = set()

    def _positions(self, name: str, value: Any) -> tuple[int, ...]:
        count = len(self.args)
        if type(value) is int and 0 <= value < count:
            return (value,)
        positions = listed(name, value, count)
        for position in positions:
            if not -count <= position < count:
                raise ValueError(f"{name} names argument {position}, but {count} positional arguments were given for f")
        return tuple(position % count for position in positions)

    def arguments(
        self, inputs: Any, parameters: Any, make_leaf: Callable[[Any, Any], Any], dresses: Dresses | None
    ) -> list[Any]:
        """The positional arguments, with ``make_leaf(original, shaped part of the vector)`` for each chosen leaf."""
        args = list(self.args)
        for position, structure in self.structures.items():
            vector = inputs if position in self.argnums else parameters
            args[position] = rebuilt(f"argument {position}", args[position], structure, vector, make_leaf, dresses)
        if self.out is not None and self.out not in self.argnums + self.varying:
            args[self.out] = map_leaves(
                lambda _, array: make_leaf(array, array.astype(np.result_type(array, inputs.dtype))),
                args[self.out],
                "",
                is_container,
            )
        return args

    def result(self, args: list[Any], through: Callable[..., Any] | None = None) -> Any:
        """Call f with these positional arguments, or have ``through`` do so, and return its outputs as it gave them."""
        before = last_read.get()
        try:
            returned = self.f(*args, **self.kwargs) if through is None else through(self.f, *args, **self.kwargs)
        except (AttributeError, LookupError, TypeError) as error:
            for conversion in self._conversions[:_MOST_NOTES]:
                error.add_note(self.named(conversion))
            raise
        if (read := last_read.get()) is not before and read:
            raise not_reproduced(*read)
        return returned if self.out is None else args[self.out]

    @property
    def point(self) -> Arguments:
        return Arguments(self.inputs, self.parameters)

    @property
    def is_complex(self) -> bool:
        return self.has_complex_inputs or bool(self.complex_outputs)

    def in_real_form(self, entries: int) -> int:
        """The most entries that the real form of a pattern of this size can have."""
        return min(4 * entries, 1 << 62) if self.is_complex else entries

    def require_real(self, what: str) -> None:
        if self.is_complex:
            verb = "takes" if self.has_complex_inputs else "returns"
            raise TypeError(f"f {verb} complex values, but {what} needs real ones. {REAL_FORM}.")

    def plain_arguments(self, point: Arguments) -> list[Any]:
        return self.arguments(*point, _plain_leaf, self.dresses)

    def plain_result(self, point: Arguments) -> Any:
        """What f gives on plain copies of these numbers.

        A solver takes a Series for its start, but gives f arrays. So where f fails on dresses, it gets none.
        """
        if self.dresses is None:
            return self.result(self.plain_arguments(point))
        try:
            return self.result(self.plain_arguments(point))
        except Exception as error:
            if type(error) is WithheldError or ((source := source_of(error)) and source.is_users and source.is_raise):
                raise
            try:
                result = self.result(self.arguments(*point, _plain_leaf, None))
            except Exception:
                raise error from None
        self.tables, self.dresses = {}, None
        return result

    def own_outputs(self, result: Any) -> Outputs:
        """From the plain result at the given point, which says which outputs are complex."""
        outputs = plain_outputs(result, np.dtype(float))
        self.complex_outputs.update(leaf.label for leaf in outputs.layout if leaf.is_complex)
        return outputs

    def evaluate(self, inputs: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        """The flat outputs of a plain run, in real form. They are complex only for the inputs of a complex step."""
        result = self.plain_result(Arguments(inputs, self.parameters if parameters is None else parameters))
        return plain_outputs(result, np.result_type(inputs, float), self.complex_outputs).flat

    @property
    def constants(self) -> list[Any]:
        """f, and the arguments that it is given as they are."""
        copied = (*self.argnums, *self.varying, self.out)
        others = (arg for k, arg in enumerate(self.args) if k not in copied)
        return [self.f, *others, *self.kwargs.values(), *self.shared]

    def name_column(self, column: int) -> str:
        """A column in the user's terms, as in ``y[3, 1]``."""
        return self.named(name_entry(self.input_layout, column))

    @property
    def named_inputs(self) -> list[Leaf]:
        return [replace(leaf, label=self.named(leaf.label)) for leaf in self.input_layout]

    def named(self, name: str) -> str:
        """The label of an input, with the name of f's parameter in place of its position."""
        position = int(re.split(r"[ .[]", name)[1])
        try:
            parameters = list(inspect.signature(self.f).parameters.values())[: position + 1]
        except (TypeError, ValueError):
            parameters = []
        named = len(parameters) > position and all(p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
        return name.replace(f"argument {position}", parameters[position].name if named else f"args[{position}]", 1)


def _plain_leaf(original: Any, values: np.ndarray) -> Any:
    if is_number(original):
        return values[()] if isinstance(original, np.generic) else values.item()
    return values.copy("F" if isinstance(original, np.ndarray) and original.flags.fnc else "C")
