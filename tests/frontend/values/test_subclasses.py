"""Subclasses of ndarray hold traced values, with their own attributes, methods and protocols."""

import queue

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st
from tests.oracles import assert_traces, pattern_in_both_engines, rows

X = np.array([1.1, 2.3, 0.7, 1.9])
DATA = np.ma.array([1.0, -999.0, 3.0, 2.0], mask=[0, 1, 0, 0])
MATRIX = np.matrix([[1.0, 2.0], [0.0, 3.0]])


class Field(np.ndarray):
    """Counts the arrays that it has come through."""

    def __array_finalize__(self, parent):
        self.generation = getattr(parent, "generation", 0) + 1


class Cyclic(np.ndarray):
    def __getitem__(self, index):
        return super().__getitem__(index % len(self))

    def __setitem__(self, index, value):
        np.ndarray.__setitem__(self, index % len(self), 2 * value)


def written(x):
    work = np.zeros(4).view(Field)
    work[1:] = x[1:]
    work *= x
    return work


def cyclic(x):
    ring = x.copy().view(Cyclic)
    ring[5] = ring[7] * ring[4]
    return np.asarray(ring)


def masked_work(x):
    work = np.ma.zeros(4)
    work[1], work[2:] = np.ma.masked, x[:2] ** 2
    work += x
    return work.sum()


CASES = {
    "attribute": lambda x: x.view(Field)[1:].copy().generation * x,
    "work array": written,
    "own indexing": cyclic,
    "on a buffer": lambda x: np.ndarray.__new__(Field, (2, 2), float, x * x).T,
    "masked operand": lambda x: [((x[0] * DATA) ** 2).sum(), (DATA - x).mean(), (x / DATA).std(), np.ma.dot(DATA, x)],
    "masked by value": lambda x: [np.ma.masked_less(x, 1).sum(), np.ma.sqrt(x - 1).filled(0)],
    "masked work array": masked_work,
    "compressed": lambda x: np.exp(x * DATA).compressed(),
    "matrix": lambda x: (MATRIX * np.asmatrix(x.reshape(2, 2)) ** 2).I,
    "matrix functions": lambda x: [np.cumsum(np.asmatrix(x)), np.kron(MATRIX, x), np.vstack([MATRIX, x[:2]]) * MATRIX],
}


@pytest.mark.parametrize("f", CASES.values(), ids=CASES)
def test_traces(f):
    assert_traces(f, X)
    pattern_in_both_engines(f, X)


STEPS = """
    a+1 2*a a**2 -a abs(a) a>1 a@a a.T a.real a[0] a[:,1] a[0,0] a[[1,0]] a.copy() a.ravel() a.flatten() a.reshape(1,4)
    a.sum() a.sum(0) a.mean(1) a.std() a.max(0) a.cumsum() a.clip(1,2) a.dot(a) a.astype(float) a.diagonal()
    a.take([0]) a.repeat(2) a.squeeze() a.view() a.view(np.ndarray) a.trace() list(a)[0] np.sin(a) np.add.reduce(a)
    np.asarray(a) np.asanyarray(a) np.array(a) np.array(a,subok=True) np.copy(a) np.zeros_like(a) np.concatenate([a,a])
    np.vstack([a,a]) np.where(a>1,a,0) np.diff(a) np.sort(a) np.roll(a,1) np.tile(a,2) np.flip(a) np.dot(a,a)
    np.outer(a,a) np.linalg.inv(a) np.linalg.norm(a) np.transpose(a) np.atleast_2d(a) np.nansum(a,0)
    np.ravel(a)
""".split()


@pytest.mark.parametrize("cls", [Field, np.matrix, np.ma.MaskedArray])
def test_each_result_has_the_class_and_the_shape_that_numpy_gives(cls):
    seen = queue.SimpleQueue()

    def f(x):
        results = [eval(step, {"np": np, "a": x.reshape(2, 2).view(cls)}) for step in STEPS]
        seen.put({step: (each.__class__, each.shape) for step, each in zip(STEPS, results, strict=True)})
        return results

    f(X)
    st.jacobian(f)(X)
    plain, *runs = (seen.get() for _ in range(seen.qsize()))
    assert len(runs) > 1
    for run in runs:
        assert run == plain


def test_an_override_is_handed_the_ufunc_that_numpy_would_call():
    class Named(np.ndarray):
        def __array_ufunc__(self, ufunc, method, first, *rest):
            return len(ufunc.__name__) * first.view(np.ndarray)

    assert_traces(lambda x: [x.view(Named) ** power for power in (2, -1, 0.5, 3)], X)


def test_a_mask_shows_in_the_pattern_and_stays():
    assert rows(st.jacobian_sparsity(lambda x: (x * DATA).sum(), X)) == "1011"
    assert_allclose(st.hessian(lambda p: ((p[0] * DATA) ** 2).sum())(X[:1]).toarray(), [[28]])
    assert DATA.mask.tolist() == [False, True, False, False] and DATA.data[1] == -999


def test_masked_data_of_any_size_has_a_global_pattern():
    data = np.ma.masked_less(np.arange(200.0) % 7, 1)
    pattern = st.jacobian_sparsity(lambda x: ((np.log(x * data) - data) / x).filled(0), np.ones(200))
    assert pattern.diagonal()[~data.mask].all() and pattern.nnz <= 200


def test_a_function_that_would_drop_a_mask_is_refused():
    with pytest.raises(st.TracingError, match="mask"):
        st.jacobian(lambda x: np.fft.fft(x * DATA).real)(X)


def test_a_work_array_that_owns_its_memory_is_left_as_it_was():
    work = np.arange(4.0).view(Field).copy()

    def f(x):
        work[1:3] = x[:2] ** 2
        return work[::-1] * x

    assert rows(st.jacobian_sparsity(f, X)) == "1000 0100 1010 0001"
    assert type(work) is Field and work.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "leak",
    [
        lambda a: np.frombuffer(a.tobytes()),
        lambda a: np.frombuffer(memoryview(a)) * 1,
        lambda a: [float(item) for item in np.nditer(a, ["refs_ok"])],
        lambda a: np.random.default_rng(0).normal(a),
        lambda a: np.random.default_rng(0).permutation(a),
    ],
)
def test_compiled_code_gets_no_numbers_from_it(leak):
    try:
        pattern = st.jacobian_sparsity(lambda x: leak(x.view(Field)), X, verify=False)
    except st.TracingError:
        return
    assert pattern.toarray().any(axis=0).all()


@pytest.mark.parametrize("write", [lambda out, x: np.add(out, x, out=out), lambda out, x: out.__iadd__(x)])
def test_a_write_in_one_arm_is_not_taken_for_both(write):
    def f(x):
        total = np.zeros(1).view(Field)
        for value in x[:-1]:
            if value > 0:
                write(total, value)
            else:
                np.copyto(total, x[-1])
        return total

    try:
        assert st.jacobian_sparsity(f, np.ones(6), max_paths=8).nnz == 6
    except st.BranchError:
        assert st.jacobian_sparsity(f, np.ones(6)).nnz == 6


def require_array(x):
    assert type(x) is np.ndarray
    return np.diff(x, prepend=0)


def test_code_that_tests_the_exact_type():
    calls = []

    def f(x):
        calls.append(type(x))
        work = np.zeros(4)
        work[1:] = x[:3] ** 2
        return work * x if type(x) is type(work) is type(2 * x) is np.ndarray else x

    assert_traces(f, X)
    assert rows(st.jacobian_sparsity(lambda x: require_array(x) if x[0] == 0.123 else x, X)) == "1000 1100 0110 0011"
    jac = st.jacobian(f)
    first = jac(X)
    calls.clear()
    assert_array_equal(jac(X).toarray(), first.toarray())
    assert set(calls) == {np.ndarray}


def test_the_methods_of_float_take_traced_numbers():
    assert_traces(lambda x: [float.__mul__(x[0], x[1]), float.__rtruediv__(2.0, x[2]), float.__neg__(x[3])], X)


def test_the_layout_and_the_items_of_a_broadcast():
    assert_traces(lambda x: [a * b * np.broadcast(x, x[:, None]).size for a, b in np.broadcast(x, x[0])], X)


def written_in_place(x):
    matrix = MATRIX + np.diag(x)
    matrix.A[0] = x[::-1]
    matrix += MATRIX
    return matrix


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: np.sin(MATRIX @ x).A1, "11 01"),
        (lambda x: np.dot(MATRIX, x).A, "11 01"),
        (lambda x: (MATRIX + x) * (MATRIX + x), "11 11 11 11"),
        (lambda x: (x[0] * MATRIX) ** 2, "10 10 10 10"),
        (lambda x: (MATRIX + np.diag(x)).I.A1, "10 11 00 01"),
        (lambda x: np.linalg.inv(MATRIX + np.diag(x)).H[1] * MATRIX, "11 11"),
        (lambda x: (MATRIX + np.diag(x)) ** -1 * x[:, None], "11 01"),
        (lambda x: MATRIX * np.diag(x), "10 01 00 01"),
        (lambda x: np.exp(np.vstack([MATRIX, x]).A).sum(1), "00 00 11"),
        (written_in_place, "01 10 00 01"),
    ],
)
def test_a_matrix_keeps_its_ways_without_the_hooks(f, expected):
    assert rows(st.jacobian_sparsity(f, X[:2], intercept=False)) == expected


@pytest.mark.parametrize(
    "factor",
    [
        lambda m: np.linalg.qr(m).Q,
        lambda m: np.linalg.qr(m, "r"),
        lambda m: np.linalg.svd(m).Vh,
        lambda m: np.linalg.svd(m, compute_uv=False),
        lambda m: np.linalg.eigh(m + m.T).eigenvectors,
        lambda m: np.linalg.lstsq(MATRIX, m)[0],
    ],
)
def test_the_factors_of_a_matrix_are_matrices(factor):
    assert_traces(lambda x: np.ravel(factor(np.asmatrix(x.reshape(2, 2))) * x.reshape(2, 2)), X)


class Forgetful:
    def __getstate__(self):
        return None


@pytest.mark.parametrize("settings", [np.ones(2).view(Field), np.ma.ones(2), Forgetful()])
def test_replay_sees_an_attribute_that_pickling_leaves_out(settings):
    calls = []

    def f(x, settings):
        calls.append(None)
        return settings.scale * x

    jacobian = st.jacobian(f, replay=True)
    for scale in (2.0, 5.0):
        settings.scale = scale
        assert jacobian(X, settings)[0, 0] == scale
    calls.clear()
    assert jacobian(X + 1, settings)[0, 0] == 5.0
    assert not calls
