"""What a user's editor sees: mypy on a script of theirs, and on the manual's snippets."""

import inspect
import os
import pydoc
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import sparsetrace as st
from sparsetrace.coloring import api

from .test_docs import PAGES, snippets

SCRIPT = """
from typing import Literal, assert_type

import numpy as np

import sparsetrace as st
from sparsetrace.testing import check_sparsity

def rhs(t: float, y: np.ndarray, *, rate: float = 1.0) -> np.ndarray:
    return -rate * y

y = np.ones(3)
jac = st.jacobian(rhs, argnums=1, format="dense")
assert_type(jac(0.0, y, rate=2.0), np.ndarray)
assert_type(jac.with_value(0.0, y)[1], np.ndarray)
assert_type(st.gradient(rhs)(0.0, y), np.ndarray)
assert_type(st.lagrangian_hessian(rhs, format="banded")(0.0, y, y), np.ndarray)
assert_type(st.hessp(rhs)(0.0, y, y), np.ndarray)
assert_type(st.trace(rhs, 0.0, y).shape, tuple[int, int])
assert_type(st.color_hessian(np.eye(2), order="best").ncolors, int)
assert_type(st.__version__, str)
st.jacobian(rhs)(0.0, y).toarray()
st.jacobian(rhs, format="blocks")(0.0, y)["rate"]
st.jacobian(lambda x: x**2, slice(1))(y)
st.testing.check_sparsity(rhs, 0.0, y)
jac.coloring.ncolors

def either(format: Literal["csr", "dense"]) -> None:
    st.jacobian(rhs, format=format)(0.0, y)

st.jacobian(rhs, format="dens")  # wrong
st.hessian(rhs, 0, "exact", None, "dens")  # wrong
st.jacobian(rhs, backend="central")  # wrong
st.jacobian(rhs, repaly=True)  # wrong
st.jacobian_sparsity(rhs, 0.0, y, method="set")  # wrong
st.explain(rhs, 0.0, y, zeros="all")  # wrong
st.color_jacobian(np.eye(2), partition="columns")  # wrong
st.color_hessian(np.eye(2), order="largest")  # wrong
st.color_hessian(np.eye(2)).decompress(y, format="dens")  # wrong
st.jacobain(rhs)  # wrong
jac(0.0)  # wrong
jac("now", y)  # wrong
jac(0.0, y, rat=2.0)  # wrong
jac.value(0.0, y, rat=2.0)  # wrong
jac.fill(y, 0.0)  # wrong
jac(0.0, y).toarray()  # wrong
jac.coloring.colors  # wrong
"""


def test_mypy_finds_the_mistakes_of_a_script_and_none_in_the_manual(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT, "utf-8")
    for page in PAGES:
        (tmp_path / f"{page.stem.replace('-', '_')}_page.py").write_text("\n".join(snippets(page)), "utf-8")
    (tmp_path / "mypy.ini").write_text("[mypy]\nignore_missing_imports = True\n", "utf-8")
    command = [sys.executable, "-m", "mypy", "--cache-dir", os.devnull, "."]
    environment = os.environ | {"PYTHONPATH": str(Path(st.__file__).parent.parent)}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    found = {(name, int(line)) for name, line in re.findall(r"^(\w+)\.py:(\d+): error", result.stdout, re.MULTILINE)}
    wrong = {("script", k) for k, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert found == wrong, result.stdout + result.stderr


def test_the_declared_orders_are_the_accepted_ones():
    assert set(get_args(api.OrderName)) == set(api._ORDERS)


def rhs(t, y, rate=1.0):
    """Decay in a tank."""
    return -rate * y


@pytest.mark.parametrize(
    ("derivative", "signature", "phrases"),
    [
        (st.jacobian(rhs, 1, format="csc"), "(t, y, rate=1.0)", ["Jacobian of rhs by y", "csc_array", ".fill(buffer"]),
        (st.gradient(rhs, (0, 1), replay=True), "(t, y, rate=1.0)", ["gradient of rhs by t and y", "replay=True"]),
        (st.lagrangian_hessian(rhs, 1), "(t, y, v, rate=1.0)", ["v @ rhs"]),
        (st.hessp(rhs, 1), "(t, y, p, rate=1.0)", ["p times the Hessian of rhs by y"]),
    ],
)
def test_help(derivative, signature, phrases):
    text = pydoc.render_doc(derivative, renderer=pydoc.plaintext)
    assert str(inspect.signature(derivative)) == signature
    assert all(phrase in text for phrase in [*phrases, signature, "Decay in a tank."])
    assert "Call it" in type(derivative).__doc__


def test_help_for_a_function_without_a_signature():
    assert "Hessian of v @ max(...) by argnums=0" in st.lagrangian_hessian(max).__doc__
    assert "Jacobian of sin" in st.jacobian(np.sin).__doc__
