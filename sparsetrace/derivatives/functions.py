"""`jacobian`, `gradient`, `hessian`, `lagrangian_hessian` and `hessp`."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from sparsetrace.derivatives.derivative import (
    BackendName,
    GivenSparsity,
    Gradient,
    Hessian,
    Jacobian,
    LagrangianHessian,
    Settings,
)
from sparsetrace.derivatives.products import HessianProduct
from sparsetrace.derivatives.recorder import Target
from sparsetrace.derivatives.signatures import check_target
from sparsetrace.derivatives.typed import F, P
from sparsetrace.detection.workers import Workers
from sparsetrace.frontend.arguments.call import Positions
from sparsetrace.frontend.running.options import MAX_PATHS, MAX_TAPE_BYTES, Options
from sparsetrace.patterns.bounds import BoundsLike


def jacobian(
    f: Callable[P, Any],
    argnums: Positions = 0,
    backend: BackendName = "exact",
    sparsity: GivenSparsity = None,
    format: F = "csr",  # type: ignore[assignment]
    replay: bool = False,
    workers: Workers = None,
    *,
    bands: tuple[int, int] | None = None,
    bounds: BoundsLike = None,
    x_scale: ArrayLike | None = None,
    out: int | None = None,
    verify: bool = True,
    max_paths: int = MAX_PATHS,
    max_entries: int | None = None,
    max_tape_bytes: int = MAX_TAPE_BYTES,
) -> Jacobian[P, F]:
    """Make a function that takes the arguments of `f` and returns its sparse Jacobian.

    The first call detects the pattern and colors it. Later calls keep the coloring while the pattern fits, and widen
    it otherwise. By default every call runs `f`, so the result is right whatever has changed in between.

    Parameters
    ----------
    f : callable
        Returns numbers or arrays, or tuples, lists, dicts and dataclasses of those. Inputs and outputs may be complex,
        where `f` is holomorphic.
    argnums : int, tuple of int or slice
        The positional arguments to differentiate by. Columns and rows follow argument order, then C order.
    backend : {"exact", "forward-difference", "central-difference", "complex-step"}
        ``"exact"`` differentiates a tape of `f`. The others only call `f`, so with `sparsity` they serve any function.
    sparsity : sparse or dense matrix, Coloring or "probe", optional
        Fixes the entries of the result. The exact backend raises ``ValueError`` if a nonzero falls outside them; the
        others have to trust them. ``"probe"``, for those others, samples `f` as a black box on the first call.
    format : {"csr", "csc", "coo", "dense", "banded", "blocks"}
        ``"banded"`` gives ``packed[uband + i - j, j] = J[i, j]``, where ``lband, uband`` is the attribute ``bands``.
        ``"blocks"`` gives a ``csr_array`` for each output and input, nested as they are: ``J["rate"]["T"]``.
    replay : bool
        Reuse the tape in place of running `f`. Arguments stay live, and a branch that goes the other way records
        again. All else that `f` reads is frozen: globals, closures and the attributes of a method's object.
    workers : int or map-like callable, optional
        Shares the work between that many threads, or for differences processes (-1: all cores). A callable such as
        ``executor.map`` is given the colors.
    bands : (int, int), optional
        The numbers of lower and upper bands of ``format="banded"``. By default the first call finds them.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Differences evaluate `f` only within these.
    x_scale : float or array_like, optional
        The typical size of each input. Steps are relative to it or to the input, whichever is larger.
    out : int, optional
        The argument that `f` fills in place of returning its outputs.
    verify : bool
        Whenever the tape has a new structure, as at the first call, also run `f` on plain numbers at and near the
        point, and raise `TracingError` if its values differ from the tape's by more than rounding.
    max_paths : int
        How many paths to follow where one is not enough, as for the bands of ``format="banded"``.
    max_entries : int, optional
        A result that would store more entries raises `LimitError`. By default, as many as could fit in the memory.
    max_tape_bytes : int
        A longer tape raises `LimitError`.

    Returns
    -------
    callable
        Each call returns a fresh matrix. ``.with_value(...)`` returns ``(f(...), J)``, ``.value(...)`` returns
        ``f(...)`` alone, and ``.fill(buffer, ...)`` writes the stored entries into an array. ``.pattern``,
        ``.coloring`` and ``.bands`` show what is in use.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import jacobian
    >>> jac = jacobian(lambda t, y: t * np.diff(y) ** 2, argnums=1)
    >>> jac(0.5, [1.0, 2.0, 4.0]).toarray()
    array([[-1.,  1.,  0.],
           [ 0., -2.,  2.]])
    >>> jac.coloring.ncolors
    2
    """
    tracing = verify, max_paths, max_entries, max_tape_bytes, bands
    return Jacobian(Settings(f, argnums, backend, sparsity, format, replay, workers, bounds, x_scale, out, *tracing))


def gradient(
    f: Callable[P, Any],
    argnums: Positions = 0,
    backend: BackendName = "exact",
    sparsity: GivenSparsity = None,
    *,
    replay: bool = False,
    workers: Workers = None,
    bounds: BoundsLike = None,
    x_scale: ArrayLike | None = None,
    out: int | None = None,
    verify: bool = True,
    max_paths: int = MAX_PATHS,
    max_entries: int | None = None,
    max_tape_bytes: int = MAX_TAPE_BYTES,
) -> Gradient[P]:
    """Make a function that takes the arguments of a scalar `f` and returns its gradient, as a dense array.

    The gradient has the shape of the input. For several inputs it is one flat vector, in column order.
    The parameters and the attributes of the result are those of `jacobian`.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import gradient
    >>> value, slope = gradient(lambda x: x[0] * x[1] ** 2).with_value([3.0, 2.0])
    >>> float(value), slope.tolist()
    (12.0, [4.0, 12.0])
    """
    tracing = verify, max_paths, max_entries, max_tape_bytes
    return Gradient(Settings(f, argnums, backend, sparsity, "dense", replay, workers, bounds, x_scale, out, *tracing))


def hessian(
    f: Callable[P, Any],
    argnums: Positions = 0,
    backend: BackendName = "exact",
    sparsity: GivenSparsity = None,
    format: F = "csr",  # type: ignore[assignment]
    replay: bool = False,
    workers: Workers = None,
    *,
    bands: tuple[int, int] | None = None,
    bounds: BoundsLike = None,
    x_scale: ArrayLike | None = None,
    out: int | None = None,
    verify: bool = True,
    max_paths: int = MAX_PATHS,
    max_entries: int | None = None,
    max_tape_bytes: int = MAX_TAPE_BYTES,
) -> Hessian[P, F]:
    """Make a function that takes the arguments of a scalar `f` and returns its sparse Hessian, with both triangles.

    The parameters and the attributes of the result are those of `jacobian`. One triangle is enough for `sparsity`.
    The backends that only call `f` need a few calls for each entry; if you have its gradient, the `jacobian` of that
    needs only a few for each color.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import hessian
    >>> hessian(lambda x: np.sum(np.diff(x) ** 2))(np.ones(3)).toarray()
    array([[ 2., -2.,  0.],
           [-2.,  4., -2.],
           [ 0., -2.,  2.]])
    """
    tracing = verify, max_paths, max_entries, max_tape_bytes, bands
    return Hessian(Settings(f, argnums, backend, sparsity, format, replay, workers, bounds, x_scale, out, *tracing))


def lagrangian_hessian(
    c: Callable[..., Any],
    argnums: Positions = 0,
    backend: BackendName = "exact",
    sparsity: GivenSparsity = None,
    format: F = "csr",  # type: ignore[assignment]
    replay: bool = False,
    workers: Workers = None,
    *,
    bands: tuple[int, int] | None = None,
    bounds: BoundsLike = None,
    x_scale: ArrayLike | None = None,
    out: int | None = None,
    verify: bool = True,
    max_paths: int = MAX_PATHS,
    max_entries: int | None = None,
    max_tape_bytes: int = MAX_TAPE_BYTES,
) -> LagrangianHessian[F]:
    """Make a function ``(x, v)`` that returns the sparse Hessian of ``v @ c(x)``, as ``NonlinearConstraint`` wants.

    If `c` has more arguments, ``v`` comes right after the last of those in `argnums`. The pattern does not depend on
    ``v``. The parameters and the attributes of the result are those of `hessian`.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import lagrangian_hessian
    >>> hess = lagrangian_hessian(lambda x: [x[0] ** 2, x[0] * x[1]])
    >>> hess(np.ones(2), [1.0, 10.0]).toarray()
    array([[ 2., 10.],
           [10.,  0.]])
    """
    tracing = verify, max_paths, max_entries, max_tape_bytes, bands
    return LagrangianHessian(
        Settings(c, argnums, backend, sparsity, format, replay, workers, bounds, x_scale, out, *tracing)
    )


def hessp(
    f: Callable[..., Any],
    argnums: Positions = 0,
    *,
    replay: bool = False,
    out: int | None = None,
    verify: bool = True,
    max_tape_bytes: int = MAX_TAPE_BYTES,
) -> HessianProduct:
    """Make a function ``(x, p, *args)`` that returns the Hessian of a scalar `f` times ``p``, as ``minimize`` wants.

    It never forms the Hessian, which may therefore be dense. ``p`` comes right after the last argument in `argnums`,
    holds a number for each input, and gives the result its shape. The parameters are those of `jacobian`.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import hessp
    >>> hessp(lambda x: np.sum(x) ** 2)(np.ones(3), [1.0, 2.0, 3.0])
    array([12., 12., 12.])
    """
    check_target(f, argnums)
    return HessianProduct(Target(f, argnums, out), Options(max_tape_bytes=max_tape_bytes, verify=verify), replay)
