"""Buffers, conversions and hooks: code that NumPy's protocols do not reach."""

import copy
import ctypes
import functools
import io
import logging
import math
import numbers
import pickle
import threading
import traceback
import weakref
from math import exp
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from numpy import array, zeros

import sparsetrace as st
from tests.oracles import flat, pattern_in_both_engines, points_near, rows, seen_nonzero, traced_values

X = np.array([0.3, 0.7, 1.9])


def filled(make):
    def f(x):
        buffer = make()
        buffer.reshape(-1)[1] = x[0]
        buffer.reshape(-1)[2:4] += x[1:]
        return buffer * 2

    return f


def views_made_before_the_write(x):
    whole = np.zeros((2, 3))
    top, column, backwards = whole[0], whole[:, 1], whole.ravel()[::-1]
    first, second, third, fourth, fifth = (whole[0] for _ in range(5))
    top[:] = x
    column[1] = x[0] * x[2]
    return backwards * 2, first.sum(), second[1], list(third), np.concatenate([fourth, [1]]), np.ones(3).dot(fifth)


def complex_buffer(x):
    z = np.zeros(3, complex)
    imag = z.imag
    z[0] = complex(x[0], x[1])
    imag[1:] = x[1:]
    z.real[2] = x[0]
    return z.real, z.imag


def ufuncs_into_plain_arrays(x):
    a, b, c, d = np.ones(3), np.ones(3), np.zeros(2), np.zeros(3)
    alias = a
    a *= x
    np.multiply(x, x[0], out=b, where=[True, False, True])
    np.add.at(c, [0, 0, 1], x)
    d.fill(x[1])
    return alias, b, c, d


def imports_inside(x):
    import cmath
    from math import sin

    from numpy import asarray

    return asarray([sin(x[0]), cmath.exp(1j * x[1]).imag], dtype=float)


class Base:
    squash = staticmethod(math.tanh)

    @property
    def level(self):
        return float(self.x[0])

    def __add__(self, other):
        return self.squash(self.level) + other


class Derived(Base):
    def __init__(self, x):
        self.x = array(x, float)


@functools.cache
def cached_square(value):
    return value * value


def type_tests(x):
    assert isinstance(x, np.ndarray) and isinstance(x[0], int | float) and isinstance(x[0], numbers.Real)
    assert np.isscalar(x[0]) and not np.isscalar(x) and not np.iterable(x[0]) and not hasattr(x[0], "__len__")
    assert isinstance(x[0], np.floating) and not isinstance(float(x[0]), np.floating)
    assert x.dtype == float and (x > 0).dtype == bool and np.ndim(x[0]) == 0
    return x


def object_arrays(x):
    boxes = np.empty(3, object)
    boxes[0], boxes[1:] = x[0], x[1:]
    return boxes * boxes[::-1], np.array([x[0], 1.0], dtype=object).sum()


IDIOMS = {
    "zeros": filled(lambda: zeros(4)),
    "ones": filled(lambda: np.ones((2, 2))),
    "full": filled(lambda: np.full(5, 3.0)),
    "eye": filled(lambda: np.eye(3)),
    "identity": filled(lambda: np.identity(2)),
    "computed": filled(lambda: np.linspace(0, 1, 4) ** 2),
    "unpickled": filled(lambda: pickle.loads(pickle.dumps(np.ones(400)))),
    "views": views_made_before_the_write,
    "complex buffer": complex_buffer,
    "out": ufuncs_into_plain_arrays,
    "imports": imports_inside,
    "methods": lambda x: Derived(x) + x[1],
    "bound early": lambda x, table={"exp": exp}: [
        table["exp"](x[0]),
        *map(math.cos, x),
        functools.partial(math.pow, 2)(x[1]),
    ],
    "lists": lambda x: (np.sum([x[0], x[1]]), np.exp([x[0], 1]), np.dot([x[0], x[2]], [1, 2]), np.atleast_2d([x[1]])),
    "builtins": lambda x: [
        abs(x[0]),
        pow(x[0], x[1]),
        sum(x),
        round(x[2]),
        round(x[1], 0),
        float(x[2]),
        divmod(x[2], x[0])[1],
    ],
    "conversions": lambda x: [x[0].item(), *x.tolist(), x.astype(float)[1], np.float64(x[2]), x[:1].item()],
    "python booleans": lambda x: ((float(x[0]) > 0) + (float(x[1]) > 0) - (float(x[1]) < 0)) * x[2],
    "copies": lambda x: (copy.copy(x), copy.deepcopy({"a": x})["a"]),
    "cache": lambda x: [cached_square(x[0]), cached_square(3.0)],
    "types": type_tests,
    "objects": object_arrays,
    "bound method": lambda x: (lambda product: product(x))(np.eye(3).dot),
}


@pytest.mark.parametrize("f", IDIOMS.values(), ids=IDIOMS)
@pytest.mark.parametrize("local", [False, True])
def test_idiom(f, local):
    assert np.allclose(traced_values(f, X), flat(f(X)))
    assert (pattern_in_both_engines(f, X, local=local).toarray() == seen_nonzero(f, points_near(X))).all()


def test_hooks_hold_once_the_interpreter_has_specialised_the_calls():
    def f(x):
        matrix = np.eye(3)
        return [math.exp(x[0]), math.log(x[1]), float(x[2]), max(x[0], x[1]), matrix.dot(x)[1], int(x[0])]

    for _ in range(3):
        for _ in range(200):
            f(X)
        assert rows(st.jacobian_sparsity(f, X)) == "100 010 001 110 010 000"


@pytest.mark.parametrize(
    ("fold", "args", "expected"),
    [(np.fmax.reduce, (), "111"), (np.fmax.accumulate, (), "100 110 111"), (np.fmax.reduceat, ([0, 2],), "110 001")],
)
def test_a_ufunc_method_bound_before_the_trace_sees_an_early_view(fold, args, expected):
    work = np.zeros(3)
    view = work[:]

    def f(x):
        work[:] = x
        return np.fmax(fold(view, *args, axis=0), 0.0)

    assert rows(pattern_in_both_engines(f, X)) == expected


def test_a_constant_buffer_is_an_ndarray():
    def f(x):
        matrix, scale = np.zeros((3, 3)), np.ones_like(x)
        matrix[range(3), range(3)] = 2.0
        assert type(matrix) is type(scale) is np.ndarray
        return scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix), scale) * x

    assert np.allclose(traced_values(f, X), X / 2)


def test_a_temporary_buffer_is_freed_at_once():
    def f(x):
        buffer = np.zeros(3)
        reference = weakref.ref(buffer)
        buffer[:] = x
        del buffer
        assert reference() is None
        return x

    assert st.jacobian_sparsity(f, X).nnz == 3


@pytest.mark.parametrize("local", [False, True])
def test_printing_works_but_never_gives_a_number(local):
    texts = io.StringIO()
    logger = logging.Logger("model")
    logger.addHandler(logging.StreamHandler(texts))

    def f(x):
        print(x, x[0], f"{x[1]:8.3f}", "%5.2f %d%% %s" % (x[0], int(x[1]) + x[1], "a"), sep="\n", file=texts)  # noqa: UP031
        logger.warning("%(cost)e", {"cost": x.sum()})
        return x

    assert st.jacobian_sparsity(f, X, local=local, verify=False).nnz == 3
    lines = texts.getvalue().splitlines()
    assert len(lines) == 5 and all(line.startswith("<traced") for line in lines) and lines[3].endswith("% a")
    with pytest.raises(st.TracingError, match="could not convert string"):
        st.jacobian_sparsity(lambda x: float(f"{x[0]:.17g}"), X, local=local)


def write_through_an_old_pointer(x):
    matrix = np.zeros((2, 3))
    pointer = matrix.ctypes.data
    matrix[1, 2] = x[0]
    ctypes.memmove(pointer, X.ctypes.data, X.nbytes)
    return matrix @ x


BEFORE = np.zeros(3)


def method_bound_before_the_write(x, copy_it=BEFORE.copy):
    BEFORE[:] = x
    return copy_it()


def test_a_method_bound_before_the_write_sees_it():
    assert rows(pattern_in_both_engines(method_bound_before_the_write, X)) == "100 010 001"


def read_through_an_old_pointer(x):
    work, result = np.zeros(3), np.zeros(3)
    pointer = work.ctypes.data
    work[:] = x
    ctypes.memmove(result.ctypes.data, pointer, work.nbytes)
    return 2 * result + x[0]


@pytest.mark.parametrize(
    "f",
    [
        read_through_an_old_pointer,
        write_through_an_old_pointer,
        lambda x: np.frombuffer(x.tobytes()),
        lambda x: np.frombuffer(x),
        lambda x: ctypes.c_double(x[0]).value,
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: {0.3: 1.0}.get(x[0], 0.0) * x[1],
        lambda x: x.view(np.int64),
        lambda x: scipy.linalg.blas.dnrm2(x),
    ],
)
@pytest.mark.parametrize("local", [False, True])
def test_what_would_shed_a_dependency_is_refused(f, local):
    with pytest.raises(st.TracingError, match=r"(?s)test_interception.py.*probe|a work array.*probe"):
        st.jacobian_sparsity(f, X, local=local)


@pytest.mark.parametrize(
    ("use", "expected"),
    [
        (lambda view, x: np.fmax.reduce(view, initial=0.0), [1, 0]),
        (lambda view, x: np.add.accumulate(view), [1, 0]),
        (lambda view, x: np.add.reduceat(view, [0]), [1, 0]),
        (lambda view, x: np.where(np.greater.outer(view, 0.0), x[1], 0.0), [0, 1]),
        (lambda view, x: np.multiply.at(view, [0], 3.0) or view, [3, 0]),
        (lambda view, x: x[1] if view.flat[0] > 0 else 0.0, [0, 1]),
    ],
)
def test_a_view_made_before_the_write_is_followed_where_a_nan_would_leave_no_sign(use, expected):
    def f(x):
        whole = np.zeros(2)
        view = whole[:1]
        whole[0] = x[0]
        return use(view, x)

    assert st.jacobian(f)(np.ones(2)).toarray().tolist() == [expected]
    assert st.jacobian_sparsity(f, np.ones(2)).toarray().tolist() == [[entry != 0 for entry in expected]]


def test_the_truth_of_a_view_made_before_the_write_is_a_branch():
    def f(x):
        whole = np.zeros(2)
        view = whole[:1]
        whole[0] = x[0] > 0
        return x[1] if view else x[2]

    assert rows(st.jacobian_sparsity(f, np.ones(3))) == "011"


def test_intercept_off():
    assert rows(st.jacobian_sparsity(lambda x: np.array([x[0] * x[1], np.sin(x[2])]), X, intercept=False)) == "110 001"
    for f in (lambda x: math.exp(x[0]), filled(lambda: np.zeros(4))):
        with pytest.raises(st.TracingError):
            st.jacobian_sparsity(f, X, intercept=False)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_everything_is_put_back_after_an_error(error):
    def files_on_the_way():
        stacks = []
        np.vectorize(lambda v: stacks.append(traceback.extract_stack()) or v)(1.0)
        return [frame.filename for frame in stacks[0] if frame.filename.startswith("<sparsetrace hook")]

    work = np.arange(3.0)

    def f(x):
        work[:] = x
        assert files_on_the_way()
        raise error

    with pytest.raises(error):
        st.jacobian_sparsity(f, X)
    assert type(work) is np.ndarray and work.tolist() == [0, 1, 2]
    assert not files_on_the_way()


def test_other_threads_see_an_unchanged_numpy_and_can_trace_too():
    meeting, results = threading.Barrier(3, timeout=30), mock.Mock()

    def trace(shift):
        def f(x):
            out = np.zeros(3)
            out[shift] = math.exp(x[0])
            meeting.wait()
            meeting.wait()
            out[2] = float(x[shift + 1])
            return out

        results.add(shift, rows(st.jacobian_sparsity(f, X, verify=False)))

    threads = [threading.Thread(target=trace, args=(shift,)) for shift in (0, 1)]
    for thread in threads:
        thread.start()
    meeting.wait()
    seen = (
        np.zeros is zeros,
        math.exp is exp,
        type(np.array([1.0])),
        float("2"),
        max(iter([1, 2])),
        isinstance(X.dot, type(len)),
    )
    meeting.wait()
    for thread in threads:
        thread.join()
    assert seen == (True, True, np.ndarray, 2.0, 2, True)
    assert sorted(call.args for call in results.add.call_args_list) == [(0, "100 000 010"), (1, "000 100 001")]
