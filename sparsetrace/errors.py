"""The library's exceptions, and the ways out that they offer.

The code that raises an error lists every way out, since it cannot know which public function was called. That function
then strikes those that need an option which it lacks. A wrong argument is a plain ``ValueError`` or ``TypeError``.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import NamedTuple, ParamSpec, TypeVar

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


class WayOut(NamedTuple):
    """A sentence of advice, and the option that the called function must take for it to apply."""

    advice: str
    needs: str | None = None


class SparsetraceError(Exception):
    """Base class of the errors that sparsetrace raises."""

    def __init__(self, *args: object, ways_out: Iterable[WayOut] = ()) -> None:
        super().__init__(*args)
        self.ways_out = tuple(ways_out)
        self.offered = self.ways_out

    @property
    def reason(self) -> str:
        """The message without the ways out."""
        return super().__str__()

    def __str__(self) -> str:
        if not self.offered:
            return self.reason
        return "\n".join([self.reason, "Ways out:", *(f"  - {way.advice}" for way in self.offered)])


class TracingError(SparsetraceError):
    """The function does something that cannot be traced without risking a missing entry."""


class BranchError(TracingError):
    """The function branches on traced values in more ways than can be followed."""


class NotHolomorphicError(TracingError, ValueError):
    """The function has no complex derivative at the point."""


class LimitError(SparsetraceError):
    """A pattern, a derivative or a tape would pass its size limit."""


class TapeFullError(LimitError):
    """The limit is the tape's, so the scalar engine may still succeed."""


class OutOfMemoryError(LimitError, MemoryError):
    """The limit is the memory that the process can have."""


class offering:  # used like contextlib.suppress
    """An error that leaves this block offers what the parameters of ``function`` allow, and then the ``extra`` ways.

    Where blocks nest, the outermost has the last word, since it belongs to the function that the user called.
    """

    def __init__(self, function: Callable[..., object], *extra: WayOut) -> None:
        self._function, self._extra = function, extra

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, SparsetraceError):
            options = {None, *inspect.signature(self._function).parameters}
            error.offered = (*(way for way in error.ways_out if way.needs in options), *self._extra)
        elif isinstance(error, MemoryError):
            raise OutOfMemoryError(f"the memory ran out. {error}".rstrip()) from error


def entry_point(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Have the errors of a public function offer only the options in its signature."""

    @functools.wraps(function)
    def public(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        with offering(function):
            return function(*args, **kwargs)

    return public


BLACK_BOX = (
    WayOut(
        "Sample the whole function as a black box with method='probe'. That is evidence rather than proof, so the "
        "pattern must not go to a solver unchecked.",
        needs="method",
    ),
    WayOut(
        "Treat the whole function as a black box with backend='central-difference', and as sparsity= a pattern that "
        "you know, or sparsity='probe', which is evidence rather than proof.",
        needs="backend",
    ),
)
LOCAL_PATTERN = WayOut(
    "Pass local=True for the pattern at this point. It lacks the entries of other points, so it must not go to a "
    "solver.",
    needs="local",
)
UNTRACEABLE = (WayOut("Write that step with NumPy, or declare it with sparsetrace.primitive."), *BLACK_BOX)
BRANCHING = (
    WayOut("Give the solver st.jacobian(f) or st.hessian(f), which follow the branches at each point.", needs="local"),
    WayOut("Choose with np.where in place of branching."),
    WayOut("Move a branch on one element into a function under np.vectorize, which follows each element alone."),
    WayOut("Raise max_paths.", needs="max_paths"),
    LOCAL_PATTERN,
    *BLACK_BOX,
)
NO_HOOKS = WayOut("Pass intercept=False, which traces only operators and NumPy's protocols.", needs="intercept")
NO_TAPE = WayOut("Find the pattern with method='scalar', which needs no tape.", needs="method")

MAX_ENTRIES = 200_000_000  # the default limit on a pattern: about 1 GB


def too_many_entries(max_entries: int, what: str = "the pattern", *ways_out: WayOut) -> LimitError:
    more = WayOut(f"Raise the limit max_entries = {max_entries:,}, if the machine has the memory.", needs="max_entries")
    return LimitError(f"{what} would have more than {max_entries:,} entries.", ways_out=[*ways_out, more])


def tape_full(max_bytes: int) -> TapeFullError:
    more = WayOut("Raise max_tape_bytes, if the machine has the memory.", needs="max_tape_bytes")
    return TapeFullError(f"the tape would take more than {max_bytes:,} bytes.", ways_out=[more, NO_TAPE, BLACK_BOX[1]])
