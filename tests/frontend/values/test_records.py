"""Structured work arrays, and real arrays viewed as complex ones."""

import numpy as np
import pytest

import sparsetrace as st
from tests.oracles import assert_traces, pattern_in_both_engines, rows

X = np.array([1.1, 2.3, 0.7, 1.9])
PARTICLE = np.dtype([("alive", bool), ("mass", float), ("velocity", float, 2), ("count", np.int32)])
PAIR = np.dtype([("p", float), ("q", float)])


def by_field(x):
    particles = np.ones(2, PARTICLE)
    particles["mass"], particles["velocity"][:, 0], particles["count"] = x[:2], x[2:], 3
    return particles["mass"] * particles["velocity"].sum(1) * particles["count"]


def by_record(x):
    pairs = np.zeros(3, PAIR)
    for k, pair in enumerate(pairs):
        pair["p"] = x[k] ** 2
    old = pairs[0]["p"]
    pairs[0] = (x[3], old)
    pairs[1:2] = pairs[:1]
    return pairs["p"] * pairs["q"] + pairs[2][0]


def by_attribute(x):
    pairs = np.zeros(2, PAIR).view(np.recarray)
    pairs.p = x[:2]
    pairs[1].q = x[3]
    return pairs.p * pairs.q + pairs[1].p


def copied(x):
    pairs = np.array([(x[0], x[1]), (x[2], 1.0)], PAIR)
    swapped, kept = pairs[[1, 0]], pairs.copy()
    pairs["p"] = x[3]
    return swapped["p"] * kept["q"] + pairs.view(float)[::2]


def nested(x):
    states = np.zeros(2, [("pair", PAIR), ("z", complex)])
    states["pair"]["q"], states["z"] = x[:2], x[2:] * 1j + x[0]
    return (states["z"] ** 2).imag * states["pair"]["q"]


def through_a_complex_view(x):
    y = x.copy()
    y.view(complex)[0] *= y.view(complex)[1]
    return y


def into_a_complex_view(x):
    work = np.zeros(4)
    work.view(complex)[:] = np.exp(x[:2] + 1j * x[2:])
    return work


@pytest.mark.parametrize(
    ("f", "pattern"),
    [
        (by_field, "1010 0101"),
        (by_record, "1011 1011 0010"),
        (by_attribute, "1100 0101"),
        (copied, "0111 1001"),
        (nested, "1010 1101"),
        (through_a_complex_view, "1111 1111 0010 0001"),
        (into_a_complex_view, "1010 1010 0101 0101"),
        (lambda x: (x.view(complex) ** 2).view(float), "1100 1100 0011 0011"),
    ],
)
def test_traces(f, pattern):
    assert_traces(f, X)
    assert rows(pattern_in_both_engines(f, X)) == pattern


def test_the_callers_records_are_left_as_they_were():
    particles = np.ones(2, PARTICLE)
    before = particles.tobytes()

    def f(x):
        particles["mass"] = x[:2]
        particles["count"] += 1
        return particles["mass"] * particles["count"]

    assert rows(st.jacobian_sparsity(f, X)) == "1000 0100"
    assert particles.tobytes() == before


@pytest.mark.parametrize(
    "use",
    [
        lambda pairs: np.sort(pairs, order="p")["q"],
        lambda pairs: np.concatenate([pairs, pairs])["p"],
        lambda pairs: list(pairs[0]),
        lambda pairs: pairs.tolist(),
        lambda pairs: pairs.view(np.float32),
    ],
)
def test_other_uses_are_refused(use):
    with pytest.raises(st.TracingError):
        st.jacobian_sparsity(lambda x: use(np.array([(x[0], x[1]), (x[2], x[3])], PAIR)), X, verify=False)


def test_a_view_that_splits_numbers_is_refused():
    with pytest.raises(st.TracingError, match="viewed as"):
        st.jacobian_sparsity(lambda x: x.view(np.int64), X)


def test_fields_that_are_swapped_in_place():
    def f(x):
        pairs = np.zeros(2, PAIR)
        pairs["p"], pairs["q"] = x[:2], x[2:]
        pairs[["p", "q"]] = pairs[["q", "p"]]
        return pairs["p"] * pairs["q"] ** 2

    assert_traces(f, X)


def test_a_function_of_several_structured_arrays_is_refused_by_name():
    def f(x):
        pairs = np.zeros(4, PAIR)
        pairs["p"] = x
        return np.concatenate([pairs, pairs])["p"]

    with pytest.raises(st.TracingError, match=r"numpy\.concatenate has no tracing rule for a structured array"):
        st.jacobian(f)(X)
