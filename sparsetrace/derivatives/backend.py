"""What a derivative asks of a backend."""

from collections.abc import Callable, Sequence
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsetrace.derivatives._shortcut import Shortcut
from sparsetrace.derivatives.limits import require_memory
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.arguments.real_form import numbers_in
from sparsetrace.frontend.arguments.structure import Leaf, map_structure

Weights = Callable[[int], np.ndarray | None]
"""Checks the number of outputs, and gives their weights in a Hessian, or None for a Jacobian."""


class Request(NamedTuple):
    """A call of a derivative. ``args`` and ``kwargs`` are those of f."""

    args: Sequence[Any]
    kwargs: dict[str, Any]
    weights: Weights = lambda count: None
    weights_at: int | None = None
    """Where the caller put the weights among the positional arguments, if anywhere."""
    buffer: np.ndarray | None = None
    """Where a backend may put the stored entries."""
    wants_outputs: bool = False


class Stored(NamedTuple):
    """The flat entries of a result in its format, and what makes the result from them."""

    entries: np.ndarray
    wrap: Callable[[np.ndarray], Any]


class Evaluation(NamedTuple):
    """``structure`` is what f returns, with a ``Leaf`` for each number or array. ``outputs`` is flat.

    It may be None unless it was asked for. A matrix has all the entries of the colored pattern. If the call is complex,
    the outputs and the matrix are those of the real form.
    """

    call: Call
    structure: Any
    outputs: np.ndarray | None
    derivative: sp.csr_array | Stored


class Backend(Protocol):
    def evaluate(self, request: Request) -> Evaluation: ...

    def replayed_value(self, request: Request) -> Any:
        """What f returns, or None where it is best to call f."""

    @property
    def shortcuts(self) -> tuple[Shortcut | None, Shortcut | None]:
        """To the derivative, and to the value."""


def nester(structure: Any) -> Callable[[np.ndarray], Any]:
    """What nests and shapes flat outputs as f returns them."""
    if isinstance(structure, Leaf) and not structure.is_complex:
        return shaper(structure.shape)
    return lambda flat: map_structure(lambda leaf: numbers_in(flat, leaf)[()], structure)


def shaper(shape: tuple[int, ...]) -> Callable[[np.ndarray], Any]:
    return methodcaller("reshape", shape) if shape else itemgetter(0)


def real_array(name: str, value: Any) -> np.ndarray:
    """A user's numbers as a C-contiguous float64 array, which may be the user's own."""
    if sp.issparse(value):
        require_memory(f"{name} as a dense array", value.shape)
    array = np.asarray(value.toarray() if sp.issparse(value) else value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return np.asarray(array, np.float64, order="C")


def checked_weights(name: str, weights: ArrayLike, count: int) -> np.ndarray:
    array = real_array(name, weights).ravel()
    if len(array) != count:
        raise ValueError(f"{name} must hold one weight for each of the {count} outputs, not {len(array)}")
    return array
