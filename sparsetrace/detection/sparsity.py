"""``jacobian_sparsity`` and ``hessian_sparsity``."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, get_args

from scipy.sparse import csr_array

from sparsetrace.detection.methods import TapeMethod, graph_pattern
from sparsetrace.errors import MAX_ENTRIES, TapeFullError, entry_point, too_many_entries
from sparsetrace.frontend.arguments.call import Call, Positions
from sparsetrace.frontend.arguments.real_form import folded
from sparsetrace.frontend.running.options import MAX_PATHS, MAX_TAPE_BYTES, Options, Zeros, check_limit
from sparsetrace.frontend.running.runs import all_runs
from sparsetrace.frontend.values.engine import Engine
from sparsetrace.tracers.engine import ScalarEngine

Method = Literal[TapeMethod, "scalar", "probe"]
METHODS = get_args(Method)


@entry_point
def jacobian_sparsity(
    f: Callable[..., Any],
    *args: Any,
    argnums: Positions = 0,
    local: bool = False,
    method: Method = "auto",
    varying: Positions = (),
    out: int | None = None,
    zeros: Zeros = "matrix",
    kwargs: Mapping[str, Any] | None = None,
    intercept: bool = True,
    verify: bool = True,
    max_paths: int = MAX_PATHS,
    max_entries: int = MAX_ENTRIES,
    max_tape_bytes: int = MAX_TAPE_BYTES,
    **probing: Any,
) -> csr_array:
    """Find which entries of the Jacobian of ``f(*args, **kwargs)`` can be nonzero.

    Parameters
    ----------
    f : callable
        An ordinary NumPy function. It returns numbers, arrays, or nested tuples, lists and dicts of those.
    *args
        Its arguments. Those in `argnums` are numbers, arrays, lists of numbers, or nested tuples, dicts and
        dataclasses of those. The others are constants, unless named in `varying`.
    argnums : int, tuple of int or slice
        The arguments to differentiate by. Columns follow the order given here, and then C order.
    local : bool
        False gives a pattern that holds for all inputs. True gives one that holds at this point: branches
        follow the values, and a partial derivative that is exactly zero drops out.
    method : {"auto", "sets", "scalar", "forward", "reverse", "hierarchical", "probe"}
        All but ``"probe"`` give the same pattern. ``"probe"`` samples f as a black box, which is evidence
        and not proof, and ``"auto"`` never chooses it.
    varying : int, tuple of int or slice
        Arguments that get no column, but for any value of which the pattern must hold.
    out : int, optional
        The argument that f fills in place of returning its result. f is given a copy.
    zeros : {"matrix", "keep", "drop"}
        Whether a constant zero factor drops its entry: only in contractions such as ``@``, never, or always.
    kwargs : dict, optional
        Keyword arguments for f.
    intercept : bool
        False leaves Python and NumPy wholly alone, so that only operators and NumPy's dispatch
        protocols trace, and not ``math.exp(x[0])`` or ``np.zeros(n)[i] = x[0]``.
    verify : bool
        Also run f on plain numbers, near the given point and on its other branches, and refuse a trace whose values
        differ from those by more than rounding.
    max_paths : int
        How many paths through f's branches to follow.
    max_entries : int
        The largest pattern to build.
    max_tape_bytes : int
        The tape's memory budget. Past it, ``"auto"`` carries on with the scalar engine.
    **probing
        The options of ``method="probe"``: ``bounds=(lower, upper)`` on the inputs; the number of ``points`` (3);
        the relative ``step`` (0.05); ``workers``, as in SciPy; ``progress`` (None: on long runs); and for a
        Hessian, a ``gradient`` that takes f's arguments, which is far cheaper to probe than f.

    Returns
    -------
    scipy.sparse.csr_array
        Boolean, with a row for each output and a column for each input, be it real or complex.

    Raises
    ------
    TracingError
        If f does something that cannot be traced soundly; `BranchError` if it has too many paths.
    LimitError
        If the pattern or the tape would pass its limit.

    Examples
    --------
    >>> import numpy as np
    >>> jacobian_sparsity(lambda x: np.diff(x) ** 2, np.ones(4)).toarray().astype(int)
    array([[1, 1, 0, 0],
           [0, 1, 1, 0],
           [0, 0, 1, 1]])
    """
    call = Call(f, args, kwargs, argnums, varying, out)
    options = Options(local, zeros, intercept, max_paths, max_tape_bytes, verify=verify)
    return detect(call, options, hessian=False, method=method, max_entries=max_entries, **probing)


@entry_point
def hessian_sparsity(
    f: Callable[..., Any],
    *args: Any,
    argnums: Positions = 0,
    local: bool = False,
    method: Method = "auto",
    varying: Positions = (),
    out: int | None = None,
    zeros: Zeros = "matrix",
    kwargs: Mapping[str, Any] | None = None,
    intercept: bool = True,
    verify: bool = True,
    max_paths: int = MAX_PATHS,
    max_entries: int = MAX_ENTRIES,
    max_tape_bytes: int = MAX_TAPE_BYTES,
    **probing: Any,
) -> csr_array:
    """Find which entries of the Hessian of ``f(*args, **kwargs)`` can be nonzero.

    The arguments are those of `jacobian_sparsity`.

    Returns
    -------
    scipy.sparse.csr_array
        Boolean, n by n, with both triangles. For several outputs it is the union of their patterns, which is
        the pattern of a Lagrangian.

    Examples
    --------
    >>> import numpy as np
    >>> hessian_sparsity(lambda x: x[0] * x[1] + np.sin(x[2]), np.ones(3)).toarray().astype(int)
    array([[0, 1, 0],
           [1, 0, 0],
           [0, 0, 1]])
    """
    call = Call(f, args, kwargs, argnums, varying, out)
    options = Options(local, zeros, intercept, max_paths, max_tape_bytes, verify=verify)
    return detect(call, options, hessian=True, method=method, max_entries=max_entries, **probing)


def detect(
    call: Call,
    options: Options,
    *,
    hessian: bool,
    method: Method = "auto",
    max_entries: int = MAX_ENTRIES,
    **probing: Any,
) -> csr_array:
    """The pattern of a call, over all the paths that it has to cover."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    check_limit("max_entries", max_entries)
    max_entries = int(min(max_entries, 1 << 62))
    if method == "probe":
        from sparsetrace.detection.probe import probe_pattern

        return probe_pattern(call, hessian=hessian, max_entries=max_entries, **probing)
    if probing:
        raise TypeError(
            f"unexpected keyword argument {next(iter(probing))!r}. Keyword arguments for f go in kwargs={{...}}, "
            "and the options of probing need method='probe'"
        )
    union = partial(_union, call, options, hessian, max_entries)
    if method != "scalar":
        try:
            return union(options.recording, method)
        except TapeFullError:
            if method != "auto":
                raise
    return union(partial(ScalarEngine, hessian, options.zeros == "drop", call.in_real_form(max_entries)), "auto")


def _union(
    call: Call, options: Options, hessian: bool, max_entries: int, new_engine: Callable[[], Engine], method: TapeMethod
) -> csr_array:
    """Whatever the engine, a run that had to be looked into comes on a tape."""
    union, sweep = None, partial(graph_pattern, hessian=hessian, local=options.local, method=method)
    for run in all_runs(call, options, new_engine):
        if isinstance(run.engine, ScalarEngine):
            pattern = run.engine.pattern(run.outputs.flat)
        else:
            pattern = sweep(run.graph, max_entries=call.in_real_form(max_entries))
        if call.is_complex:
            pattern = folded(pattern, call.input_layout if hessian else run.outputs.layout, call.input_layout)
        union = pattern if union is None else union + pattern
        if union.nnz > max_entries:
            raise too_many_entries(max_entries)
    return union
