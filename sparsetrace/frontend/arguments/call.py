"""A call of the user's function, with the chosen arguments as flat vectors."""

import inspect
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.errors import BLACK_BOX, TracingError
from sparsetrace.frontend.arguments.outputs import plain_outputs
from sparsetrace.frontend.arguments.structure import Leaf, is_container, is_number, leaves, map_leaves, name_entry
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values._values import Traced

Positions = int | Sequence[int] | slice
_SEVERAL = tuple, list, range, slice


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
    """

    def __init__(
        self,
        f: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None = None,
        argnums: Positions = 0,
        varying: Positions = (),
        out: int | None = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be callable, not {type(f).__name__}")
        if kwargs is not None and not isinstance(kwargs, Mapping):
            raise TypeError(f"kwargs must be a dict, not {type(kwargs).__name__}")
        self.f, self.args, self.kwargs = f, tuple(args), dict(kwargs or {})
        self.argnums = self._positions("argnums", argnums)
        self.varying = self._positions("varying", varying)
        filled = self._positions("out", () if out is None else out)
        if not self.argnums or len(filled) > 1:
            raise ValueError("out must name one argument" if self.argnums else "argnums must name an argument")
        chosen = [*self.argnums, *self.varying]
        if len(set(chosen)) < len(chosen):
            raise ValueError("an argument is named twice in argnums and varying")
        self.out = filled[0] if filled else None
        if self.out is not None and not all(isinstance(v, np.ndarray | Traced) for _, v in leaves(args[self.out], "")):
            raise TypeError(f"out={out} must name an array for f to fill, not {type(args[self.out]).__name__}")
        self.inputs, self.input_layout, structures = self._flatten(self.argnums)
        self.input_structure = tuple(structures) if isinstance(argnums, _SEVERAL) else structures[0]
        self.parameters, self.parameter_layout, _ = self._flatten(self.varying)

    def _positions(self, name: str, value: Any) -> tuple[int, ...]:
        positions = listed(name, value, count := len(self.args))
        for position in positions:
            if not -count <= position < count:
                raise ValueError(f"{name} names argument {position}, but {count} positional arguments were given for f")
        return tuple(position % count for position in positions)

    def _flatten(self, positions: Sequence[int]) -> tuple[np.ndarray, list[Leaf], list[Any]]:
        pieces = [np.empty(0)]
        layout: list[Leaf] = []

        def add(label: str, value: Any) -> Leaf:
            array = _real_array(label, value)
            layout.append(Leaf(label, array.shape, layout[-1].span.stop if layout else 0))
            pieces.append(array.ravel())
            return layout[-1]

        structures = [map_leaves(add, self.args[k], f"argument {k}", _is_branch) for k in positions]
        return np.concatenate(pieces, dtype=float), layout, structures

    def arguments(self, inputs: Any, parameters: Any, make_leaf: Callable[[Any, Any], Any]) -> list[Any]:
        """The positional arguments, with ``make_leaf(original, shaped part of the vector)`` for each chosen leaf."""
        args = list(self.args)

        def rebuild(vector: Any, layout: Iterator[Leaf], position: int) -> Any:
            def leaf_from_vector(_: str, original: Any) -> Any:
                leaf = next(layout)
                return make_leaf(original, vector[leaf.span].reshape(leaf.shape))

            return map_leaves(leaf_from_vector, args[position], "", _is_branch)

        for positions, vector, layout in (
            (self.argnums, inputs, iter(self.input_layout)),
            (self.varying, parameters, iter(self.parameter_layout)),
        ):
            for position in positions:
                args[position] = rebuild(vector, layout, position)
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
        returned = self.f(*args, **self.kwargs) if through is None else through(self.f, *args, **self.kwargs)
        return returned if self.out is None else args[self.out]

    @property
    def point(self) -> Arguments:
        return Arguments(self.inputs, self.parameters)

    def plain_result(self, point: Arguments) -> Any:
        """What f gives on plain copies of these numbers."""
        return self.result(self.arguments(*point, _plain_leaf))

    def evaluate(self, inputs: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        """The flat outputs of a plain run. They are complex only if ``inputs`` is."""
        result = self.plain_result(Arguments(inputs, self.parameters if parameters is None else parameters))
        return plain_outputs(result, np.result_type(inputs, float)).flat

    @property
    def constants(self) -> list[Any]:
        """f, and the arguments that it is given as they are."""
        copied = (*self.argnums, *self.varying, self.out)
        return [self.f, *(arg for k, arg in enumerate(self.args) if k not in copied), *self.kwargs.values()]

    def name_column(self, column: int) -> str:
        """A column in the user's terms, as in ``y[3, 1]``."""
        name = name_entry(self.input_layout, column)
        position = int(name.removeprefix("argument ").partition("[")[0])
        try:
            parameters = list(inspect.signature(self.f).parameters.values())[: position + 1]
        except (TypeError, ValueError):
            parameters = []
        named = len(parameters) > position and all(p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
        return name.replace(f"argument {position}", parameters[position].name if named else f"args[{position}]", 1)


def _is_branch(value: Any) -> bool:
    """A list is an array to be, unless it holds tuples or dicts."""
    if isinstance(value, list):
        return bool(value) and isinstance(value[0], tuple | Mapping)
    return is_container(value)


def _real_array(label: str, value: Any) -> np.ndarray:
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
    if array.dtype.kind == "c":
        raise TypeError(f"{label} is complex; pass its real and imaginary parts as real inputs")
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "biuf":
        what = f"an array of dtype {array.dtype}" if array.ndim else repr(value)
        raise TypeError(f"{label} must hold real numbers, but it is {what}")
    return array


def _plain_leaf(original: Any, values: np.ndarray) -> Any:
    if is_number(original):
        return values[()] if isinstance(original, np.generic) else values.item()
    return values.copy("F" if isinstance(original, np.ndarray) and original.flags.fnc else "C")
