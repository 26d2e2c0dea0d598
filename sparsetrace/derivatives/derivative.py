"""The callables that `jacobian` and its kin return."""

import inspect
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsetrace.coloring import Coloring
from sparsetrace.derivatives.backend import Backend, Evaluation, Request, Stored, checked_weights, nester
from sparsetrace.derivatives.bands import lasting_bands
from sparsetrace.derivatives.buffers import checked_buffer, write_entries
from sparsetrace.derivatives.differences import Differences
from sparsetrace.derivatives.exact import Exact
from sparsetrace.derivatives.formats import FORMATS, Format, Formatter, bands_of, checked_bands
from sparsetrace.derivatives.holomorphic import ROUNDING, TRUNCATION, Holomorphic
from sparsetrace.derivatives.limits import Limits
from sparsetrace.derivatives.recorder import Recorder, Target
from sparsetrace.derivatives.signatures import (
    by_position,
    check_target,
    described,
    is_refused_by,
    name_of,
    signature_of,
    split_after,
)
from sparsetrace.derivatives.sparsity import Partition, Sparsity
from sparsetrace.derivatives.steps import Steps
from sparsetrace.derivatives.typed import Dense, F, OwnDoc, P, TypedCalls
from sparsetrace.detection.workers import Workers, check_workers
from sparsetrace.errors import offering
from sparsetrace.frontend.arguments.call import Arguments, Call, Positions
from sparsetrace.frontend.arguments.inputs import KeyOrders
from sparsetrace.frontend.arguments.outputs import plain_outputs
from sparsetrace.frontend.arguments.structure import Leaf, layout_of
from sparsetrace.frontend.running.options import Options, check_limit
from sparsetrace.patterns.bounds import BoundsLike
from sparsetrace.patterns.matrices import PatternLike

BackendName = Literal["exact", "forward-difference", "central-difference", "complex-step"]
BACKENDS = get_args(BackendName)
GivenSparsity: TypeAlias = 'PatternLike | Coloring | Literal["probe"] | None'
NoneAtFirst: TypeAlias = Any  # as None, it would have every use after the first call test for it

_RESULTS = {
    "gradient": "an array in the shape of the input",
    "dense": "a dense array",
    "banded": "the array packed[uband + i - j, j] = J[i, j]",
    "blocks": "a csr_array for each block, nested by row and then by column",
}
_MEMBERS = """\
.with_value(...)     the value of the function and this derivative, from the same run
.value(...)          the value alone
.fill(buffer, ...)   writes the stored entries into an array
.pattern, .coloring, .bands   what is in use, from the first call on"""


@dataclass(frozen=True)
class Settings:
    """The arguments of `jacobian`, checked as far as they can be before the first call."""

    f: Callable[..., Any]
    argnums: Positions
    backend: BackendName
    sparsity: GivenSparsity
    format: Format
    replay: bool
    workers: Workers
    bounds: BoundsLike
    x_scale: ArrayLike | None
    out: int | None
    verify: bool
    max_paths: int
    max_entries: int | None
    max_tape_bytes: int
    bands: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        check_target(self.f, self.argnums)
        for name, value, choices in (("backend", self.backend, BACKENDS), ("format", self.format, FORMATS)):
            if not isinstance(value, str) or value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
        if self.probe and self.sparsity != "probe":
            raise ValueError(f"sparsity must be a pattern, a Coloring or 'probe', not {self.sparsity!r}")
        if self.backend == "exact" and (self.probe or self.bounds is not None or self.x_scale is not None):
            name = "sparsity='probe'" if self.probe else "x_scale" if self.bounds is None else "bounds"
            raise ValueError(f"{name} is for the backends that do not trace f, such as backend='central-difference'")
        if self.backend != "exact" and self.replay:
            raise ValueError(f"replay=True needs backend='exact': {self.backend!r} has no tape to replay")
        if self.bands is not None and self.format != "banded":
            raise ValueError(f"bands is for format='banded', not {self.format!r}")
        check_workers(self.workers)
        if self.max_entries is not None:
            check_limit("max_entries", self.max_entries)

    @property
    def probe(self) -> bool:
        return isinstance(self.sparsity, str)


class Derivative(TypedCalls[P, F]):
    """A derivative of f. Call it as you would call f. Threads may share it."""

    _what = "The Jacobian of {}"
    _order = 1
    _is_weighted = False
    _exact_partition: Partition = "auto"
    _own_format: Literal["gradient"] | None = None
    _last: tuple[Call, Any] | None = None  # with the structure of its outputs

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__doc__ = OwnDoc(cls.__doc__)  # type: ignore[assignment]

    def __init__(
        self, settings: Settings, key_orders: KeyOrders | None = None, recorder: Recorder | None = None
    ) -> None:
        """Derivatives of one function may share a ``recorder``, if one thread calls them all."""
        self._settings = settings
        self._lock = threading.RLock()
        self._target = Target(settings.f, settings.argnums, settings.out, dict(key_orders or {}))
        exact = settings.backend == "exact"
        partition: Partition = "symmetric" if self._order == 2 else self._exact_partition if exact else "column"
        self._limits = Limits(settings.max_entries, self._order)
        with offering(Settings):
            self._sparsity = Sparsity(None if settings.probe else settings.sparsity, partition, self._limits)
        self._options = Options(
            max_paths=settings.max_paths, max_tape_bytes=settings.max_tape_bytes, verify=settings.verify
        )
        options = replace(self._options, local=not exact, order=self._order if exact else 0)
        find_bands = partial(lasting_bands, self._target, self._options, self._sparsity, settings.probe)
        bands = None if settings.bands is None else checked_bands(settings.bands)
        self._formatter = Formatter(self._own_format or settings.format, self._limits, find_bands, bands)
        self._backend: Backend
        if exact:
            self._recorder = recorder = recorder or Recorder(self._target, options, settings.replay)
            self._backend = Exact(
                recorder, self._sparsity, self._formatter, self._order, self._is_weighted, settings.workers
            )
        else:
            steps = Steps(settings.bounds, settings.x_scale)
            self._backend = Differences(
                settings.backend, self._target, options, self._sparsity, settings.probe, steps, settings.workers
            )
        self._holomorphic = Holomorphic(
            self._target, self._backend.evaluate, self._sparsity, ROUNDING if exact else TRUNCATION
        )

    @property
    def pattern(self) -> sp.csr_array | NoneAtFirst:
        """The entries that each result stores. None until the first call, unless `sparsity` was given."""
        pattern = self._sparsity.of_results
        return None if pattern is None else pattern.copy()

    @property
    def coloring(self) -> Coloring | NoneAtFirst:
        """The coloring in use. None until the first call, unless `sparsity` was given."""
        return None if self._sparsity.current is None else self._sparsity.current.coloring

    @property
    def bands(self) -> tuple[int, int] | NoneAtFirst:
        """The numbers of lower and upper bands, LSODA's ``lband`` and ``uband``. None until they are known."""
        pattern = self.pattern
        return self._formatter.bands or (None if pattern is None else bands_of(pattern))

    @property
    def __signature__(self) -> inspect.Signature | None:
        return signature_of(self._settings.f, self._settings.argnums, "v" if self._is_weighted else None)

    def __reduce__(self) -> tuple[type, tuple[Settings, KeyOrders]]:
        return type(self), (self._settings, self._target.key_orders)

    def __repr__(self) -> str:
        name = name_of(self._settings.f)
        text, colored = f"{type(self).__name__} of {name}, {self._settings.backend}", self._sparsity.current
        if colored is None:
            return f"<{text}: not called yet>"
        (m, n), colors = colored.pattern.shape, colored.coloring.ncolors
        return f"<{text}: {m} x {n}, {colored.pattern.nnz} entries, {colors} color{'s' * (colors != 1)}>"

    def _help(self) -> str:
        settings = self._settings
        result = _RESULTS.get(self._own_format or settings.format, f"a {settings.format}_array")
        how = f"It returns {result}, with backend={settings.backend!r} and replay={settings.replay}.\n\n{_MEMBERS}"
        return described(self._what, settings.f, settings.argnums, self.__signature__, how)

    def _call(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return self._evaluate(self._split(args, kwargs))[1]

    def _with_value(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[Any, Any]:
        evaluation, derivative = self._evaluate(self._split(args, kwargs)._replace(wants_outputs=True))
        return nester(evaluation.structure)(evaluation.outputs), derivative  # type: ignore[arg-type]

    def _fill(self, buffer: object, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        checked = checked_buffer(buffer, [*args, *kwargs.values()])
        self._evaluate(self._split(args, kwargs)._replace(buffer=checked))

    def _value(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        request = self._positional(Request(args, kwargs))
        with self._lock, offering(Settings):
            try:
                value = self._backend.replayed_value(request)
            finally:
                self._to_derivative, self._to_value = self._backend.shortcuts
        if value is not None:
            return value
        call = self._target.call(request.args, request.kwargs)
        outputs = plain_outputs(call.plain_result(Arguments(call.inputs, call.parameters)), call.inputs.dtype)
        return nester(outputs.structure)(outputs.flat)

    def _evaluate(self, request: Request) -> tuple[Evaluation, Any]:
        """With the result, unless that goes to a buffer."""
        request, formatter = self._positional(request), self._formatter
        with self._lock, offering(Settings):
            self._sparsity.may_widen = request.buffer is None or not formatter.is_sparse
            try:
                evaluation = self._backend.evaluate(request)
                is_complex = evaluation.call.is_complex
                found = self._holomorphic.jacobian(request, evaluation) if is_complex else evaluation.derivative
            finally:
                self._to_derivative, self._to_value = self._backend.shortcuts
            self._last = evaluation.call, evaluation.structure
            if isinstance(found, Stored):
                return evaluation, found.wrap(found.entries) if request.buffer is None else None
            matrix = self._sparsity.restrict(found)
            if request.buffer is None:
                return evaluation, formatter.result(matrix, evaluation.call, evaluation.structure)
            write_entries(request.buffer, formatter.entries(matrix, evaluation.call, evaluation.structure))
            return evaluation, None

    def _positional(self, request: Request) -> Request:
        """The same, where a chosen argument came by keyword."""
        if not request.kwargs:
            return request
        args, kwargs = by_position(self._settings.f, self._settings.argnums, request.args, request.kwargs)
        return request._replace(args=args, kwargs=kwargs)

    def _split(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Request:
        """Tells the arguments of f from the weights of its outputs."""
        return Request(args, kwargs, self._weights)

    def _weights(self, count: int) -> np.ndarray | None:
        return None


def named_axes(derivative: Derivative[..., Any]) -> tuple[list[Leaf], list[Leaf]]:
    """The leaves of its rows and of its columns, under the user's names. There are none before the first call."""
    if derivative._last is None:
        return [], []
    call, structure = derivative._last
    return call.named_inputs if derivative._order == 2 else layout_of(structure), call.named_inputs


class Jacobian(Derivative[P, F]):
    """The sparse Jacobian of f. Call it as you would call f."""


class Gradient(Derivative[P, Dense]):
    """The gradient of f. Call it as you would call f."""

    _what = "The gradient of {}"
    _exact_partition = "row"
    _own_format = "gradient"

    def _weights(self, count: int) -> None:
        if count != 1:
            raise ValueError(f"gradient needs a function with one output, not {count}; for several, use jacobian")


class Hessian(Derivative[P, F]):
    """The sparse Hessian of f. Call it as you would call f."""

    _what = "The Hessian of {}"
    _order = 2

    def _weights(self, count: int) -> np.ndarray:
        if count != 1:
            raise ValueError(
                f"hessian needs a function with one output, not {count}; for several, use lagrangian_hessian"
            )
        return np.ones(1)


class LagrangianHessian(Derivative[..., F]):
    """The sparse Hessian of ``v @ c(x)``. Call it as you would call c, with ``v`` after ``x``."""

    _what = "The Hessian of v @ {}(...)"
    _order = 2
    _is_weighted = True

    def _split(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Request:
        usage = "the Hessian of a Lagrangian is called as (x, v), with a weight in v for each output"
        v, args, place = split_after(self._settings.argnums, "v", args, kwargs, usage)
        return Request(args, kwargs, lambda count: checked_weights("v", v, count), place)

    def _value(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """The value needs no weights, but takes them where c itself could not."""
        if is_refused_by(self._settings.f, args, kwargs):
            with suppress(TypeError):  # there are none, and c will say what it lacks
                args, kwargs = self._split(args, kwargs)[:2]
        return super()._value(args, kwargs)
