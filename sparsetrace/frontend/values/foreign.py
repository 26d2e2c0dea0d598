"""Operands of other libraries, which may bring units, labels and methods of their own."""

from enum import Enum, auto
from typing import Any

import numpy as np

from sparsetrace.errors import BLACK_BOX, WayOut
from sparsetrace.frontend.frames.origin import USERS, origin_of_class
from sparsetrace.frontend.frames.stack import Place, current_place
from sparsetrace.frontend.values._adoption import bare, is_shell
from sparsetrace.frontend.values._values import Context, Traced, TracerScalar
from sparsetrace.frontend.values.refusal import name_of

_BOOKKEEPING = {f"__{name}__" for name in "new init array_finalize repr str reduce reduce_ex setstate".split()}
_UFUNCS = """add subtract multiply divide power floor_divide remainder divmod matmul bitwise_and bitwise_or bitwise_xor
    less less_equal equal not_equal greater greater_equal"""
_REFLECTIONS = "radd rsub rmul rtruediv rpow rfloordiv rmod rdivmod rmatmul rand ror rxor gt ge eq ne lt le"
_REFLECTED = {ufunc: f"__{name}__" for ufunc, name in zip(_UFUNCS.split(), _REFLECTIONS.split(), strict=True)}

KEEP_THE_MASK = WayOut("Leave the masked values out first, with .compressed(), or replace them with .filled(value).")
_ALIGN_FIRST = WayOut("Bring the pandas objects into one order with .align or .reindex, and then take .to_numpy().")


class Manner(Enum):
    """How a run meets other libraries' arrays. Where one manner is refused, a later one may serve."""

    DEFERRING = auto()  # their own protocols and methods take the traced values
    IN_SHELLS = auto()  # likewise, and each traced array that f gets is a true ndarray, for code that tests its type
    STRIPPING = auto()  # their bare numbers are used, and the check vouches for that


def overrides(value: object, protocol: str) -> bool:
    """Whether the value's class has its own version of a special method of ndarray's."""
    method = getattr(type(value), protocol, None)
    return method is not None and method is not getattr(np.ndarray, protocol) and not issubclass(type(value), Traced)


def unwrapped(value: Any) -> Any:
    """What ``np.asarray`` would give, or else the traced array that the value wraps."""
    return bare(value if issubclass(type(value), np.ndarray) else np.asarray(value.__array__()))


def _changes_ndarray(cls: type) -> bool:
    """Whether this is a subclass with its own version of a method that computes."""
    own = {name for base in cls.__mro__ if origin_of_class(base) in USERS or base is np.matrix for name in vars(base)}
    return issubclass(cls, np.ndarray) and any(callable(getattr(np.ndarray, name, None)) for name in own - _BOOKKEEPING)


def _is_table(value: object) -> bool:
    return hasattr(type(value), "__pandas_priority__")


class ForeignOperands:
    """What a run has done with other libraries' arrays.

    Where their bare numbers were used, ``stripped`` calls for the check, and ``unvouched`` for a refusal if that cannot
    be made.
    """

    def __init__(self, manner: Manner = Manner.DEFERRING) -> None:
        self.manner, self.has_deferred = manner, False
        self.stripped = manner is Manner.IN_SHELLS  # a raw pointer would get no numbers from a shell, and no error
        self.unvouched: tuple[str, Place] | None = None
        self.twins: dict[int, Any] = {}  # what stands for each compiled object, by its address
        self.disguised: list[tuple[object, type]] = []  # those objects, each with its own class
        self._labels: dict[int, list[Any]] = {}  # of the pandas operands so far, by their length

    def stop(self) -> None:
        for value, cls in self.disguised:
            object.__setattr__(value, "__class__", cls)
        self.twins, self.disguised = {}, []

    def defers(self) -> bool:
        """Whether an operand that could be stripped gets its say."""
        self.has_deferred = True
        return self.manner is not Manner.STRIPPING

    def reflected(self, ufunc: str, left: Traced, right: np.ndarray) -> Any:
        """Python asks a subclass first, even on the right of an operator. ``NotImplemented`` if it leaves it to us."""
        is_numpy_scalar = type(left) is TracerScalar and not left.builtin
        if is_numpy_scalar or not overrides(right, _REFLECTED[ufunc]):
            return NotImplemented
        return getattr(right, _REFLECTED[ufunc])(left) if is_shell(right) or self.defers() else NotImplemented

    def strip(self, trace: Context, value: Any) -> Any:
        """The bare numbers, for a use that knows nothing of the value's class."""
        if isinstance(value, np.ma.MaskedArray):
            trace.refuse("This use of a masked array would lose its mask", KEEP_THE_MASK, *BLACK_BOX)
        has_ufuncs = overrides(value, "__array_ufunc__")
        self.stripped |= has_ufuncs or isinstance(value, np.ndarray)
        if (has_ufuncs and not _is_table(value)) or _changes_ndarray(type(value)):
            self.unvouched = self.unvouched or (name_of(type(value)), current_place())
        return unwrapped(value)

    def check_alignment(self, trace: Context, operand: Any) -> None:
        """For a pandas operand that is stripped: the plain array that results must act as it would have."""
        if not _is_table(operand) or isinstance(operand, Traced) or not hasattr(operand, "axes"):
            return
        index = operand.axes[0]
        labels = index.tolist()
        by_position = index.dtype.kind not in "iuf" or labels == list(range(len(labels)))
        if operand.ndim > 1 or not by_position or self._labels.setdefault(len(labels), labels) != labels:
            trace.refuse("pandas would align this operand by its labels", _ALIGN_FIRST, *BLACK_BOX)
