"""`trace`, and the tape that it returns."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsetrace.derivatives.backend import checked_weights, real_array
from sparsetrace.derivatives.limits import require_memory
from sparsetrace.derivatives.products import Product, Products
from sparsetrace.derivatives.recorder import Target
from sparsetrace.derivatives.sides import Kind
from sparsetrace.errors import TracingError, entry_point, offering
from sparsetrace.frontend.arguments.call import Arguments, Call, Positions, is_number
from sparsetrace.frontend.running.options import MAX_PATHS, MAX_TAPE_BYTES, Options, Zeros
from sparsetrace.frontend.running.runs import all_runs
from sparsetrace.tape.evaluation.program import Point, Program
from sparsetrace.tape.sparsity.bits import BitSweeps
from sparsetrace.tape.sparsity.circuit import Links

_OPTIONS = "local", "zeros", "intercept", "verify", "max_paths", "max_tape_bytes"


@entry_point
def trace(
    f: Callable[..., Any],
    /,
    *args: Any,
    argnums: Positions = 0,
    local: bool = False,
    varying: Positions = (),
    out: int | None = None,
    zeros: Zeros = "matrix",
    kwargs: Mapping[str, Any] | None = None,
    intercept: bool = True,
    verify: bool = True,
    max_paths: int = MAX_PATHS,
    max_tape_bytes: int = MAX_TAPE_BYTES,
) -> "Tape":
    """Record ``f(*args, **kwargs)``, for dependency sweeps and for products with its Jacobian and Hessian.

    The parameters are those of `jacobian_sparsity`, but for `method` and `max_entries`. `local` and `varying` concern
    only the dependency sweeps: products are right at any point.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import trace
    >>> tape = trace(lambda x: x[:-1] * x[1:], np.ones(3))
    >>> tape.shape
    (2, 3)
    >>> tape.forward_dependency(np.array([1, 2, 4], np.uint64)).tolist()
    [3, 6]
    >>> tape.jvp([2.0, 3.0, 4.0], [1.0, 0.0, 1.0])
    array([3., 3.])
    """
    options = Options(local, zeros, intercept, max_paths, max_tape_bytes, verify=verify)
    return Tape(Call(f, args, kwargs, argnums, varying, out), options)


class Tape:
    """A recorded function, from `trace`.

    Products replay the tape, as ``jacobian(f, replay=True)`` does: at a point on another branch they run f again, so
    the globals and closures that f reads should stay as they are. It can be pickled if f and its arguments can.

    A point ``x`` is a flat vector of all the inputs, or has the form of the traced argument (of several: a tuple of
    them). A seed has a row for each input, or for each output, in the order of the Jacobian's columns or rows.
    """

    def __init__(self, call: Call, options: Options) -> None:
        if not isinstance(call, Call):
            raise TypeError("a Tape comes from trace")
        self._call, self._options, self._lock = call, options, threading.RLock()
        call.require_real("a Tape")
        self._target = target = Target(call.f, call.argnums, call.out)
        target.call(call.args, call.kwargs)  # so that a dict's columns keep this order
        self._products = {order: Products(target, options, order, replay=True) for order in (1, 2)}
        self._refusal: TracingError | None = None
        try:
            self._graphs = [run.graph for run in all_runs(call, options, options.recording)]
        except TracingError as error:
            if options.local:
                raise
            # Products follow one path at a time, so they need no more than a local trace.
            self._refusal = error
            here = target.call(call.args, call.kwargs)
            self._graphs = [run.graph for run in all_runs(here, replace(options, local=True), options.recording)][:1]
            call = here
        call.require_real("a Tape")

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the Jacobian: ``(m, n)`` for m outputs and n inputs."""
        return self._graphs[0].shape

    def forward_dependency(self, bits: np.ndarray) -> np.ndarray:
        """For each output, the bitwise OR of the words of the inputs that it depends on.

        `bits` is uint64, of shape ``(n,)`` or ``(n, k)``. The result holds on every branch, unless the trace was local.
        """
        with self._lock, offering(trace):
            return reduce(np.bitwise_or, (sweeps.forward(bits) for sweeps in self._bit_sweeps))

    def reverse_dependency(self, bits: np.ndarray) -> np.ndarray:
        """For each input, the bitwise OR of the words of the outputs that depend on it. `bits` has m rows."""
        with self._lock, offering(trace):
            return reduce(np.bitwise_or, (sweeps.reverse(bits) for sweeps in self._bit_sweeps))

    def jvp(self, x: Any, S: ArrayLike) -> np.ndarray:
        """``J @ S`` at `x`, by forward mode. `S` has shape ``(n,)`` or ``(n, k)``."""
        seed = _seed("S", S, self.shape[1], "inputs", self.shape[0])
        product = self._sweep(1, x, "by output", lambda program, point: program.jvp(point, seed))
        return product if np.ndim(S) == 2 else product[:, 0]

    def vjp(self, x: Any, W: ArrayLike) -> np.ndarray:
        """``W.T @ J`` at `x`, by reverse mode. `W` has shape ``(m,)`` or ``(m, k)``."""
        seed = _seed("W", W, self.shape[0], "outputs", self.shape[1])
        product = self._sweep(1, x, "by input", partial(_transposed_vjp, seed)).T
        return product if np.ndim(W) == 2 else product[0]

    def hvp(self, x: Any, S: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
        """``H @ S`` at `x`, by forward over reverse, where H is the Hessian of ``weights @ f(x)``.

        `S` has shape ``(n,)`` or ``(n, k)``. A function with one output needs no `weights`.
        """
        m, n = self.shape
        if weights is None and m != 1:
            raise ValueError(f"f has {m} outputs, so its Hessian needs weights=, one for each")
        seed, factors = (
            _seed("S", S, n, "inputs", n),
            checked_weights("weights", 1.0 if weights is None else weights, m),
        )
        product = self._sweep(2, x, "by input", lambda program, point: program.hvp(point, seed, factors), factors)
        return product if np.ndim(S) == 2 else product[:, 0]

    def __reduce__(self) -> tuple[Callable[..., "Tape"], tuple[Any, ...]]:
        """The copy traces f afresh. So no node comes from a pickle, where damage could lead a kernel astray."""
        call = self._call
        options = {name: getattr(self._options, name) for name in _OPTIONS}
        options |= {"argnums": call.argnums, "varying": call.varying, "out": call.out, "kwargs": call.kwargs}
        return partial(trace, **options), (call.f, *call.plain_arguments(call.point))

    def __repr__(self) -> str:
        return f"<Tape of {self.shape[1]} inputs and {self.shape[0]} outputs>"

    @cached_property
    def _bit_sweeps(self) -> list[BitSweeps]:
        if self._refusal is not None:
            raise self._refusal
        return [BitSweeps(Links(graph, self._options.local).circuit(hessian=False)) for graph in self._graphs]

    def _sweep(
        self,
        order: int,
        x: Any,
        kind: Kind,
        action: Callable[[Program, Point], Product],
        weights: np.ndarray | None = None,
    ) -> np.ndarray:
        args = self._arguments_at(x)
        with self._lock, offering(trace):
            return self._products[order].at(args, self._call.kwargs, kind, action, weights)

    def _arguments_at(self, x: Any) -> list[Any]:
        call, args = self._call, list(self._call.args)
        numbers = isinstance(x, np.ndarray) or (isinstance(x, tuple | list) and all(map(is_number, x)))
        flat = numbers and np.shape(x) == call.inputs.shape
        if flat:
            rebuilt = call.plain_arguments(Arguments(real_array("x", x), call.parameters))
            parts = [rebuilt[position] for position in call.argnums]
        else:
            parts = list(x) if len(call.argnums) > 1 and isinstance(x, tuple | list) else [x]
        for position, part in zip(call.argnums, parts, strict=False):
            args[position] = part
        if not flat and (
            len(parts) != len(call.argnums) or self._target.call(args, {}).input_layout != call.input_layout
        ):
            raise ValueError(f"x must be a flat vector of {len(call.inputs)} inputs, or have the form that was traced")
        return args


def _transposed_vjp(seed: np.ndarray, program: Program, point: Point) -> Product:
    outputs, product = program.vjp(point, seed)
    return outputs, product.T


def _seed(name: str, value: ArrayLike, rows: int, what: str, product_rows: int) -> np.ndarray:
    seed = real_array(name, value)
    if seed.ndim not in (1, 2) or len(seed) != rows:
        raise ValueError(f"{name} must have shape ({rows},) or ({rows}, k), for {rows} {what}, not {seed.shape}")
    require_memory("the product", (product_rows, *seed.shape[1:]))
    return seed if seed.ndim == 2 else seed.reshape(rows, 1)
