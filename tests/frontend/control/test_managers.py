"""A ``with`` statement is a branch if its manager may swallow an error, or if it records warnings."""

import contextlib
import math
import warnings

import numpy as np
import pytest
from scipy.linalg import LinAlgWarning

import sparsetrace as st

X = np.array([1.0, 2.0, 3.0, 4.0])
either_engine = pytest.mark.parametrize("method", ["auto", "scalar"])


def row(f, **options):
    return "".join(map(str, st.jacobian_sparsity(f, X, **options).toarray()[0].astype(int)))


class Forgiving(contextlib.AbstractContextManager, contextlib.ContextDecorator):
    def __exit__(self, kind, *_):
        return kind is not None and issubclass(kind, ValueError | FloatingPointError)


class Strict(contextlib.AbstractContextManager):
    def __exit__(self, *_):
        return False


@contextlib.contextmanager
def by_a_clause():
    try:  # noqa: SIM105
        yield
    except ValueError:
        pass


@contextlib.contextmanager
def by_another():
    with Forgiving():
        yield


@contextlib.contextmanager
def raising_again():
    try:
        yield
    except ValueError as error:
        error.add_note("in the model")
        raise


class Wrapping(contextlib.AbstractContextManager):
    def __init__(self, inner):
        self.inner = inner()

    def __exit__(self, *error):
        return self.inner.__exit__(*error)


def stacked():
    stack = contextlib.ExitStack()
    stack.enter_context(Forgiving())
    return stack


def ignoring():
    return contextlib.suppress(ValueError)


def anew(source, **names):
    """In a file of its own, of which nothing has been learned."""
    exec(compile(source, f"<{names}>", "exec"), scope := {"math": math, **names})
    return scope["f"]


@pytest.mark.parametrize(
    "manager", [Forgiving, by_a_clause, by_another, stacked, ignoring, lambda: Wrapping(Forgiving)]
)
def test_a_manager_that_swallows_an_error_is_an_arm(manager):
    source = "def f(x):\n with manager():\n  return math.log(x[0])\n return x[1]"
    assert row(anew(source, manager=manager)) == "1100"


def test_so_is_one_that_decorates():
    logarithm = Forgiving()(lambda v: math.log(v))
    assert row(lambda x: x[1] if (y := logarithm(x[0])) is None else y) == "1100"


@pytest.mark.parametrize("manager", [Strict, raising_again, lambda: Wrapping(Strict)])
def test_other_managers_add_no_paths(manager):
    source = "def f(x):\n with manager():\n  return math.log(x[0])\n return x[1]"
    assert row(anew(source, manager=manager), max_paths=1) == "1000"


def test_a_derivative_follows_a_swallowed_error():
    def f(x):
        with Forgiving(), np.errstate(invalid="raise"):
            return np.log(x)
        return x**2

    jac = st.jacobian(f)
    assert [jac(np.array([v]))[0, 0] for v in (2.0, 2.0, -2.0)] == [0.5, 0.5, -4]


def recorded(choose):
    def f(x):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            y = np.log(x[0])
        return choose(caught, x, y)

    return f


def by_text(caught, x, y):
    text = " ".join(str(each.message).lower() for each in caught)
    if "overflow" in text:
        return x[1]
    return x[2] if "good progress" in text else y


def by_class(caught, x, y):
    return {RuntimeWarning: x[1], LinAlgWarning: x[3]}[caught[-1].category] if len(caught) > 0 else y


@either_engine
@pytest.mark.parametrize(
    ("choose", "expected"),
    [(lambda caught, x, y: x[1] if caught else y, "1100"), (by_text, "1110"), (by_class, "1101")],
)
def test_a_record_of_warnings_may_hold_any(choose, expected, method):
    assert row(recorded(choose), method=method) == expected
    assert row(recorded(choose), method=method, local=True) == "1000"


@either_engine
def test_a_record_that_is_read_as_it_grows(method):
    def f(x):
        with warnings.catch_warnings(record=True) as caught:
            for k in range(2):
                caught.clear()
                y = np.log(x[k])
                if caught == []:
                    return y
        return x[3]

    assert row(f, method=method) == "1101"


def test_a_record_that_is_never_read_adds_no_paths():
    assert row(recorded(lambda caught, x, y: y), max_paths=1) == "1000"


@pytest.mark.filterwarnings("error")
def test_a_warning_that_only_might_arise_is_not_passed_on():
    def again(caught, x, y):
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            warnings.warn(f"in the model: {each.message}", stacklevel=1)
        return y

    assert row(recorded(again)) == "1000"
