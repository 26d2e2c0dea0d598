"""A row of the table of supported functions, and what is checked of it."""

import warnings
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from itertools import islice
from queue import SimpleQueue
from typing import Any
from unittest.mock import patch

import numpy as np

import sparsetrace as st
from sparsetrace.derivatives import trace
from sparsetrace.frontend.values.trace import Trace
from tests.derivatives.oracles import assert_close, by_complex_step, by_differences
from tests.draws import DRAWS, USUAL_DRAWS
from tests.oracles import numerical_jacobian, pattern_in_both_engines, traced_values

X = np.array([0.83, -0.41, 1.37, 0.29, -1.12, 0.58])
SPREADS = "how far an overflow or a NaN spreads depends on the order of the arithmetic"
_POINTS_ALWAYS, _POINTS_AT_MOST = 2, 150


@dataclass(frozen=True)
class Row:
    """``f(x)`` uses the lowerings of ``covers``: a key of the registry, or a tuple of them.

    f may return nested tuples and lists of numbers and arrays, complex ones too, and may write to x.
    Global patterns are compared with differences at points up to ``spread`` from x in each coordinate.
    ``loose`` says why patterns may have extra entries, and ``loose_hessian`` says so of the Hessian's alone.
    ``local_only`` says why there is no global pattern, and ``order`` is the highest with exact derivatives.
    Unless the row ``branches``, it must trace along a single path.
    ``tame`` says why huge values, infinities and NaN are not drawn for it.
    ``undefined(x)`` is whether the library's own result at a drawn x is undefined, or depends on the platform.
    A ``brief`` row holds many costly calls, and is checked at its own point, in one engine.
    ``fails(x)`` is whether the library itself reports a failure at x, where a refusal is right too.
    """

    covers: Any
    f: Any
    x: Any = None
    _: KW_ONLY
    spread: float = 2.0
    loose: str = ""
    loose_hessian: str = ""
    local_only: str = ""
    branches: bool = False
    order: int = 2
    tame: str = ""
    undefined: Any = None
    brief: bool = False
    fails: Any = None

    @property
    def functions(self):
        return self.covers if isinstance(self.covers, tuple) else (self.covers,)

    @property
    def name(self):
        first = self.functions[0]
        return getattr(first, "__name__", str(first))

    @property
    def point(self):
        return np.array(X if self.x is None else self.x, float)

    def other_points(self):
        rng, x = np.random.default_rng(0), self.point
        return (x + self.spread * rng.uniform(-1, 1, x.shape) for _ in range(_POINTS_AT_MOST))

    @property
    def real(self):
        """f as a function to a flat real vector. It is no method, or each trace would search the row for state."""
        f = self.f
        return lambda x: real_vector(f(x.copy("K")))


def real_vector(result):
    parts = [np.zeros(0)]
    for leaf in leaves(result):
        array = np.ravel(leaf)
        parts += (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    return np.concatenate(parts)


def tamed(rows):
    return [replace(row, tame=SPREADS) for row in rows]


def overflows_cancel(u, v):
    """Whether a sum of ``u * v`` along the last axis is NaN, but infinite on a processor that fuses the two steps."""
    terms = u * v
    overflows = np.isinf(terms) & np.isfinite(u) & np.isfinite(v)
    return (overflows.any(axis=-1) & np.isposinf(terms).any(axis=-1) & np.isneginf(terms).any(axis=-1)).any()


def leaves(result):
    if isinstance(result, tuple | list):
        return [leaf for item in result for leaf in leaves(item)]
    return [result]


def check(row):
    with np.errstate(all="ignore"):
        if row.brief:
            return check_briefly(row)
        check_forms(row)
        np.testing.assert_allclose(traced_values(row.real, row.point), row.real(row.point), rtol=1e-9, atol=1e-11)
        differences = Differences(row)
        for hessian in (False, True):
            check_local_pattern(row, differences, hessian)
            if not row.local_only:
                check_global_pattern(row, differences, hessian)
        check_derivatives(row, differences)


def check_briefly(row):
    x, expected = row.point, by_differences(row.real, row.point, 2e-4)
    forms = [form_of(leaf, x) for leaf in leaves(row.f(x))]

    def f(x):
        result = row.f(x)
        assert [form_of(leaf, x) for leaf in leaves(result)] == forms
        return real_vector(result)

    weights = np.random.default_rng(1).uniform(0.5, 1.5, len(expected))
    assert_close(st.jacobian(f)(x), expected, 1e-9)
    bends = np.tensordot(weights, second_differences(row.real, x), 1)
    assert_close(st.hessian(lambda x: weights @ row.real(x), verify=False)(x), bends, 2e-5)
    pattern = st.jacobian_sparsity(row.real, x, local=bool(row.local_only), verify=False)
    assert pattern.toarray()[abs(expected) > 1e-8].all()


def check_forms(row):
    """Results have NumPy's shapes and kinds, are arrays or scalars as its are, and are views of x when its are."""
    forms, called = SimpleQueue(), set()  # what a traced run appends to a list would be undone

    def record_forms(x):
        forms.put((type(x) is np.ndarray, [form_of(leaf, x) for leaf in leaves(row.f(x))]))
        return 0.0

    def spy(self, function, *args, call=Trace.call):
        called.add(function)
        return call(self, function, *args)

    record_forms(row.point)
    _, expected = forms.get()
    with patch.object(Trace, "call", spy):
        st.jacobian_sparsity(record_forms, row.point, local=True, method="scalar", verify=False)
        st.jacobian_sparsity(record_forms, row.point, local=bool(row.local_only), method="sets", verify=False)
    traced = [found for is_plain, found in (forms.get() for _ in range(forms.qsize())) if not is_plain]
    assert len(traced) >= 2
    for found in traced:
        assert found == expected
    assert called.issuperset(row.functions), "the row does not reach all that it claims to cover"


def form_of(value, x):
    is_array = isinstance(value, np.ndarray)
    kind = np.asarray(value).dtype.kind.replace("u", "i")
    return is_array, np.shape(value), kind, is_array and np.shares_memory(value, x)


class Differences:
    """Numerical derivatives at the row's own point, and then at its other points, each computed once."""

    def __init__(self, row):
        self.f, self.points, self.known = row.real, [row.point, *row.other_points()], {}

    def at(self, k, hessian):
        if (k, hessian) not in self.known:
            self.known[k, hessian] = (second_differences if hessian else numerical_jacobian)(self.f, self.points[k])
        return self.known[k, hessian]

    def nonzero(self, k, hessian):
        sizes = 1 + np.abs(np.nan_to_num(self.f(self.points[k]), posinf=0, neginf=0))
        if hessian:
            return (np.abs(self.at(k, True)) > 2e-6 * sizes[:, None, None]).any(axis=0)
        return np.abs(self.at(k, False)) > 2e-8 * sizes[:, None]


def second_differences(f, x, step=1e-4):
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    hessians = np.empty((f(x).size, x.size, x.size))
    for i, j in zip(*np.triu_indices(x.size), strict=True):
        along, across = moves[i] + moves[j], moves[i] - moves[j]
        change = f(x + along) + f(x - along) - f(x + across) - f(x - across)
        hessians[:, i, j] = hessians[:, j, i] = change / (4 * step**2)
    return hessians


def compare(row, pattern, seen, hessian, mode):
    what = f"{mode} {'Hessian' if hessian else 'Jacobian'}"
    assert not (seen & ~pattern).any(), f"{what}: missing {np.argwhere(seen & ~pattern).tolist()}"
    if not is_loose(row, hessian):
        assert not (pattern & ~seen).any(), f"{what}: extra {np.argwhere(pattern & ~seen).tolist()}"


def is_loose(row, hessian):
    return row.loose or (hessian and row.loose_hessian)


def pattern_of(row, hessian, **options):
    """The library's own check compares values only, so it would do for the Hessian what it has for the Jacobian."""
    if DRAWS > USUAL_DRAWS or not (hessian or options.get("local")):
        return pattern_in_both_engines(row.real, row.point, hessian=hessian, verify=not hessian, **options).toarray()
    detect = st.hessian_sparsity if hessian else st.jacobian_sparsity  # the engines share every lowering
    return detect(row.real, row.point, verify=not hessian, **options).toarray()


def check_local_pattern(row, differences, hessian):
    pattern = pattern_of(row, hessian, local=True)
    compare(row, pattern, differences.nonzero(0, hessian), hessian, "local")


def check_global_pattern(row, differences, hessian):
    pattern = pattern_of(row, hessian, max_paths=256 if row.branches else 1)
    seen = np.zeros_like(pattern)
    for k in range(2 * _POINTS_ALWAYS if is_loose(row, hessian) else len(differences.points)):
        seen |= differences.nonzero(k, hessian)
        if k >= _POINTS_ALWAYS and (seen >= pattern).all():
            break
    compare(row, pattern, seen, hessian, "global")


def best_jacobian(row):
    """With its precision. By the complex step wherever f is analytic, which agreement with differences shows."""
    differences = by_differences(row.real, row.point, 2e-4)
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        exact = by_complex_step(row.f, row.point)
        assert_close(exact, differences, 1e-10)
        return exact, 1e-12
    return differences, 1e-9


def check_derivatives(row, differences):
    """One tape gives the derivatives at several points, so a choice that was left unguarded shows."""
    if not row.order:
        return
    tape = trace(row.real, row.point, local=True)
    expected, tolerance = best_jacobian(row)
    assert_close(tape.jvp(row.point, np.eye(tape.shape[1])), expected, tolerance)
    assert_close(tape.vjp(row.point, np.eye(tape.shape[0])), expected, tolerance)
    seed, weights = np.eye(tape.shape[1]), np.random.default_rng(1).uniform(0.5, 1.5, tape.shape[0])
    for k, x in enumerate(islice(differences.points, 1 + _POINTS_ALWAYS)):
        values = row.real(x)
        if not np.isfinite(values).all():
            continue
        size = 1 + np.abs(values).max(initial=0)
        jacobian = tape.jvp(x.ravel(), seed)
        np.testing.assert_allclose(jacobian, differences.at(k, False), rtol=1e-5, atol=1e-7 * size)
        if row.order == 2:
            expected = np.tensordot(weights, differences.at(k, True), 1)
            tolerance = 2e-5 * size + 1e-4 * np.abs(expected).max(initial=0)
            np.testing.assert_allclose(tape.hvp(x.ravel(), seed, weights), expected, rtol=1e-3, atol=tolerance)
