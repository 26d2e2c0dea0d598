import sys

import numpy as np
import pytest

from examples import explain_dense
from sparsetrace import hessian_sparsity, jacobian_sparsity
from sparsetrace.display import explain


def sources(explanation):
    return [line.source for line in explanation.lines]


def flux(u):
    return np.diff(u) ** 2


def model(t, u, gain):
    unused = np.sum(u) ** 2  # noqa: F841
    doubled = 2 * u[0]
    result = flux(doubled) + 1
    return {"rate": result * gain}


def branching(x):
    y = x[:2] * x[2]
    if x[0] > 5:
        y = y + np.sin(x[3])
    return [*y, np.floor(x[4]) * x[1], np.maximum(x[0], x[4]) / x[1]]


def test_chain_runs_from_input_to_output_through_helpers():
    answer = explain(model, 0.0, np.ones((2, 4)), 3.0, argnums=1, entry=(1, 2))
    assert sources(answer) == [
        "doubled = 2 * u[0]",
        "return np.diff(u) ** 2",
        "result = flux(doubled) + 1",
        'return {"rate": result * gain}',
    ]
    assert str(answer).startswith("Entry (1, 2): output['rate'][1] depends on u[0, 2] through\n  test_explanation.py:")


def test_hessian_names_the_nonlinear_line_first():
    answer = explain(model, 0.0, np.ones((2, 4)), 3.0, argnums=1, entry=(1, 2), hessian=True)
    assert sources(answer)[:2] == ["return np.diff(u) ** 2", "doubled = 2 * u[0]"]
    assert "u[0, 1] is paired with u[0, 2]" in str(answer)
    assert "reaches output['rate'][1]" in str(answer)
    assert "unused" not in str(answer)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("hessian", [False, True])
def test_present_exactly_where_the_pattern_has_an_entry(hessian, local):
    x = np.array([1.0, 2.0, 0.0, 4.0, 1.5])
    pattern = (hessian_sparsity if hessian else jacobian_sparsity)(branching, x, local=local).toarray()
    for entry in np.ndindex(pattern.shape):
        answer = explain(branching, x, entry=entry, hessian=hessian, local=local)
        assert answer.present == pattern[entry] != ("absent" in str(answer))


def test_finds_a_line_on_a_branch_not_taken():
    assert sources(explain(branching, np.ones(5), entry=(0, 3))) == ["y = y + np.sin(x[3])"]
    assert "2 paths" in str(explain(branching, np.ones(5)))


def test_the_normalisation_is_blamed(capsys):
    answer = explain(explain_dense.population, np.ones(200))
    assert sources(answer)[0] == "total = np.sum(density)"
    assert "has 40,000 entries" in str(answer)
    assert "39,800" in str(answer)
    explain_dense.main()
    assert "output[3] depends on density[150]" in capsys.readouterr().out


def test_a_dense_hessian_is_traced_to_its_sum():
    def objective(x):
        smooth = np.sum(np.diff(x) ** 2)
        mass = np.sum(x)
        return smooth + np.log(mass)

    answer = explain(objective, np.ones(100), hessian=True)
    assert sources(answer) == ["return smooth + np.log(mass)", "smooth = np.sum(np.diff(x) ** 2)", "mass = np.sum(x)"]


def test_generators_and_loops():
    def terms(x):
        for item in x:
            yield item * item

    def f(x):
        total = 0.0
        for term in terms(x):
            total += term
        return total

    assert sources(explain(f, np.ones(50), entry=(0, 0))) == ["yield item * item", "total += term"]


def test_without_any_line():
    assert "only moved" in str(explain(lambda x: x[::-1], np.ones(3), entry=(0, -1)))
    assert "<library code>" in str(explain(np.sum, np.ones(3), entry=(0, 1)))
    assert not explain(lambda x: 1.0, np.ones(3)).present
    assert not explain(lambda x: 2 * x, np.ones(3), hessian=True).present
    assert not explain(lambda x: x, np.ones(0)).present


def test_an_earlier_trace_function_is_restored_even_after_an_error():
    def earlier(*_):
        return None

    def failing(x):
        raise KeyError("mine")

    previous = sys.gettrace()
    sys.settrace(earlier)
    try:
        with pytest.raises(KeyError, match="mine"):
            explain(failing, np.ones(2))
        assert sys.gettrace() is earlier
    finally:
        sys.settrace(previous)


@pytest.mark.parametrize(
    ("entry", "error"), [((3, 0), ValueError), ((0, -5), ValueError), (1, TypeError), ((0.5, 1), TypeError)]
)
def test_bad_entry(entry, error):
    with pytest.raises(error, match="entry"):
        explain(flux, np.ones(4), entry=entry)


def test_wording_of_special_cases():
    assert repr(explain(lambda x: x[:1], np.ones(2))) == "The 1 x 2 Jacobian has 1 entry."
    assert "x[0] is paired with itself" in repr(explain(lambda x: x**2, np.ones(2), entry=(0, 0), hessian=True))
    absent = explain(lambda x: x[0] * x[1], np.zeros(2), entry=(0, 1), local=True)
    assert repr(absent).endswith("does not depend on x[1] at this point.")


def reactor(state, heating):
    return {"rate": state["c"] * state["mass flow"], "heat": (heating * state["c"][1, 0], 1j * heating)}


@pytest.mark.parametrize(
    ("entry", "start"),
    [
        (("output['rate'][1, 0]", "state['c'][1, 0]"), "Entry (2, 2): "),
        (("rate[1][0]", ("c", 0, -1)), "Entry (2, 1) is absent"),
        (("rate", "mass flow"), "Entry (0, 4): output['rate'][0, 0] depends on state['mass flow']"),
        (("heat", "state.c"), "Entry (4, 2): "),
        ((("heat", 1), -1), "Entry (5, 5): "),
        ((5, "mass flow"), "Entry (5, 4) is absent"),
        (("rate", "heating"), "The block (rate, heating) has no entries."),
    ],
)
def test_names(entry, start):
    answer = explain(reactor, {"c": np.ones((2, 2)), "mass flow": 2.0}, 1.0, argnums=(0, 1), entry=entry)
    assert str(answer).startswith(start)
    assert answer.present == start.startswith(f"{start.split(')')[0]}):")


def test_names_in_a_hessian_and_names_that_are_wrong():
    state = {"c": np.ones((2, 2), complex), "mass flow": 2.0}
    assert str(explain(reactor, state, 1.0, entry=("c[1]", "mass flow"), hessian=True)).startswith("Entry (2, 4): ")
    with pytest.raises(ValueError, match=r"'T', which is none of state\['c'\], state\['mass flow'\]"):
        explain(reactor, state, 1.0, entry=("rate", "T"))
    with pytest.raises(ValueError, match="outside the 6 x 5 pattern"):
        explain(reactor, state, 1.0, entry=("rate[2]", "c"))
