"""NumPy's functions with drawn keywords, types and layouts: results have NumPy's values, types, order and aliasing."""

import inspect
import re
import warnings

import numpy as np
import pytest

from docs.generate_supported import supported_functions
from tests.draws import DRAWS
from tests.lowerings.supported.checks import leaves
from tests.oracles import traced_values

SHAPE = (2, 3, 2)
MASK = np.arange(12).reshape(SHAPE) % 5 != 1
OUT = object()  # stands for an array of the result's shape
TRACED = object()  # stands for a second traced array

# What each parameter may be given, by its name.
VALUES = {
    "axis": [0, 1, -1, None, (0, 2), np.int64(1)],
    "axes": [None, (1, 0, 2), 1],
    "axis1": [0, -1],
    "axis2": [1, 2],
    "keepdims": [True, False, 1],
    "dtype": [float, int, complex, bool, np.uint8, np.int8, None],
    "out": [OUT],
    "where": [MASK, MASK[0], True],
    "initial": [0, 2, -1.5],
    "order": ["C", "F", "A", "K"],
    "casting": ["unsafe", "same_kind"],
    "subok": [True, False],
    "copy": [True, False],
    "device": ["cpu"],
    "ddof": [0, 1],
    "correction": [1],
    "mean": [0.25],
    "weights": [TRACED, [1.0, 3.0], MASK + 1.0],
    "returned": [True],
    "decimals": [0, 1, -1],
    "offset": [0, 1, -1],
    "k": [0, 1, -1, 2],
    "n": [0, 1, 2, 5],
    "kth": [0, 1, -1],
    "kind": ["stable", "introselect"],
    "stable": [True],
    "q": [0.3, [0.0, 0.5, 1.0]],
    "method": ["linear", "lower", "higher", "nearest", "midpoint", "hazen", "inverted_cdf"],
    "overwrite_input": [False],
    "ord": [None, 0, 1, 2, 3, -1, 0.5, np.inf, -np.inf, "fro"],
    "norm": [None, "ortho", "forward"],
    "shift": [1, (1, -1)],
    "reps": [2, (1, 2)],
    "repeats": [2, [1, 0]],
    "indices": [[1, 0, 1], 1, [[-1], [7]]],
    "obj": [0, [0, 1], slice(1, None)],
    "mode": ["wrap", "clip", "edge", "constant", "reflect", "mean"],
    "pad_width": [1, (0, 2)],
    "shape": [(3, 4), (-1,), (2, *SHAPE)],
    "new_shape": [(5, 3)],
    "ndmin": [0, 4],
    "source": [0],
    "destination": [-1],
    "start": [0, 2],
    "indices_or_sections": [2, [1]],
    "deg": [True],
    "dx": [0.5],
    "edge_order": [1, 2],
    "include_initial": [True],
    "equal_nan": [True, False],
    "discont": [4.0],
    "period": [2.0],
    "tol": [100],
    **{name: [0.3, None] for name in ("a_min", "a_max", "min", "max", "posinf", "neginf", "to_begin", "to_end")},
    **{name: [0.3, TRACED] for name in ("prepend", "append", "fill_value", "values")},
    **{name: [0.3] for name in ("nan", "rtol", "atol")},
    **{name: [TRACED, 2, 0.5, MASK.T.copy().T * 1.5] for name in ("b", "x2", "a2", "x", "y")},
}
UFUNC_KEYWORDS = ["out", "where", "casting", "order", "dtype", "subok"]
NAMES = """
    all any amax amin angle append argmax argmin argpartition argsort around array array_equal array_split asarray
    ascontiguousarray asfortranarray astype average broadcast_to clip copy count_nonzero cumprod cumsum cumulative_prod
    cumulative_sum delete diagonal diff ediff1d expand_dims fix flip full_like gradient imag insert isclose kron max
    mean median min moveaxis nan_to_num nanargmax nanargmin nancumprod nancumsum nanmax nanmean nanmin nanprod nanstd
    nansum nanvar ones_like outer pad partition percentile prod ptp quantile ravel real repeat reshape resize roll
    rollaxis rot90 round sinc sort split squeeze std sum swapaxes take tile trace transpose trapezoid tril triu unwrap
    var where zeros_like linalg.norm linalg.vector_norm fft.fft fft.ifft fft.rfft fft.irfft
"""
NOT_DRAWN = {"like", "ndmax", "interpolation", "newshape", "sorter"}  # for other libraries' arrays, or deprecated
REFUSED = r"no tracing rule for (complex128|int64) values|cannot be put in order"

LAYOUTS = [
    lambda a: a,
    lambda a: np.asfortranarray(a),
    lambda a: a.transpose(1, 0, 2).copy().transpose(1, 0, 2),
    lambda a: np.asfortranarray(a.repeat(2, 0))[::2],
    lambda a: a[::-1, :, ::-1],
]
TYPES = [
    *[lambda a: a] * 4,
    lambda a: a + 1j * a[::-1],
    lambda a: a > 0,
    lambda a: (3 * a).astype(int),
    lambda a: abs(40 * a).astype(np.uint8),
    lambda a: (40 * a).astype(np.int8),
]


def functions():
    for name in NAMES.split():
        module, _, last = name.rpartition(".")
        if function := getattr(getattr(np, module) if module else np, last, None):
            yield pytest.param(function, id=name)
    for function in supported_functions():
        if isinstance(function, np.ufunc) and getattr(np, function.__name__, 0) is function and not function.signature:
            yield pytest.param(function, id=function.__name__)


def parameters(function):
    """The names of those after the first: the ones that must be given, and the others."""
    if isinstance(function, np.ufunc):
        return ["x2"] * (function.nin - 1), UFUNC_KEYWORDS[function.nout - 1 :]
    if function is np.where:
        return ["x", "y"], []
    try:
        listed = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:
        pytest.skip("this release of NumPy gives no signature")
    named = [p for p in listed if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in NOT_DRAWN]
    return [p.name for p in named if p.default is p.empty], [p.name for p in named if p.default is not p.empty]


def memory_order(array):
    long = [axis for axis, length in enumerate(array.shape) if length > 1 and array.size]
    return sorted(long, key=lambda axis: -abs(array.strides[axis]))


class Draw:
    """One call. ``forms`` gets what its results are like, each time that it is made."""

    def __init__(self, function, seed):
        rng = np.random.default_rng([seed, *function.__name__.encode()])
        required, optional = parameters(function)

        def pick(options):
            return options[rng.integers(len(options))]

        self.function, self.forms, self.out = function, [], None
        self.args = [pick(VALUES[name]) for name in required]
        self.kwargs = {name: pick(VALUES[name]) for name in optional if rng.random() < 1.5 / max(len(optional), 3)}
        if isinstance(function, np.ufunc) and "where" in self.kwargs:
            self.kwargs["out"] = OUT  # or the other elements are undefined
        self.operands = [(rng.integers(len(LAYOUTS)), rng.integers(len(TYPES))) for _ in range(2)]
        self.x = rng.uniform(-2, 2, (2, *SHAPE))
        if "prod" in function.__name__:
            self.x *= [[[[0.1 if kind > 6 else 1]]] for _, kind in self.operands]  # integers are exact up to 2**53

    def __repr__(self):
        def shown(value):
            return (
                "out"
                if value is OUT
                else "traced"
                if value is TRACED
                else value
                if isinstance(value, type)
                else np.shape(value) or value
            )

        kwargs = {name: shown(value) for name, value in self.kwargs.items()}
        return f"layouts and types {np.array(self.operands).tolist()}, {[*map(shown, self.args)]}, {kwargs}"

    def results(self, x, out):
        first, second = (LAYOUTS[layout](TYPES[kind](a)) for a, (layout, kind) in zip(x, self.operands, strict=True))

        def given(value):
            return second if value is TRACED else out if value is OUT else value

        kwargs = {name: given(value) for name, value in self.kwargs.items() if value is not OUT or out is not None}
        return first, leaves(self.function(first, *map(given, self.args), **kwargs))

    def __call__(self, x):
        first, results = self.results(x.copy(), None if self.out is None else self.out.copy())
        self.forms.append([self.form(result, first) for result in results])
        flat = [np.ravel(result) for result in results]
        return np.concatenate([part * 1.0 for a in flat for part in (a.real, a.imag)])

    def form(self, result, operand):
        dtype = np.asarray(result).dtype
        if not isinstance(result, np.ndarray):
            return "scalar", dtype.kind.replace("u", "i")
        exact = dtype.name if dtype.kind in "iu" and dtype.itemsize < 8 else dtype.kind.replace("u", "i")
        return result.shape, exact, memory_order(result), np.shares_memory(result, operand)

    def disagreement(self):
        try:
            model = self.results(self.x.copy(), None)[1][0]
            if "out" in self.kwargs:
                self.out = np.ones(np.shape(model), np.result_type(model, float))
            expected = self(self.x)
        except (TypeError, ValueError, IndexError, OverflowError, ZeroDivisionError):
            return None  # not a valid call
        try:
            found = traced_values(self, self.x)
        except Exception as error:
            return None if re.search(REFUSED, str(error)) else f"{self}: {error!r:.150}"
        if self.forms[-1] != self.forms[0]:
            return f"{self}: {self.forms[-1]}, not {self.forms[0]}"
        # Half precision, which NumPy takes for small integers, is not imitated. An integer's 1 / 0 is undefined.
        if np.result_type(model) == np.float16 or (
            self.function is np.reciprocal and np.result_type(model).kind in "iu"
        ):
            return None
        if not np.allclose(found, expected, 1e-9, 1e-12, equal_nan=True):
            wrong = ~np.isclose(found, expected, 1e-9, 1e-12, equal_nan=True)
            return f"{self}: {found[wrong][:3]}, not {expected[wrong][:3]}"
        return None


@pytest.mark.parametrize("function", sorted(functions(), key=lambda case: case.id))
def test_drawn_calls(function):
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        faults = [fault for seed in range(DRAWS) if (fault := Draw(function, seed).disagreement())]
    assert not faults, "\n".join(faults)
