"""A refusal names the function that has no rule, the user's line, and a way out."""

import numpy as np
import pytest
from scipy import interpolate, linalg, signal, spatial, special
from scipy.sparse import csgraph

import sparsetrace as st

X = np.array([[2.0, 0.5], [0.3, 1.0]])
CALLS = {
    "scipy.linalg.schur": lambda x: linalg.schur(x),
    "scipy.linalg.hessenberg": lambda x: linalg.hessenberg(np.kron(x, x)),
    "dgeqrf": lambda x: linalg.lapack.dgeqrf(x)[0],
    "scipy.interpolate.BSpline.design_matrix": lambda x: (
        interpolate.BSpline.design_matrix(x[0], np.arange(-1.0, 5), 1).data
    ),
    "scipy.spatial.distance.directed_hausdorff": lambda x: spatial.distance.directed_hausdorff(x, X + 1)[0],
    "signal.sepfir2d": lambda x: signal.sepfir2d(x, [1.0], [1.0]),
    "csgraph": lambda x: csgraph.shortest_path(x),
    "scipy.special.itairy": lambda x: special.itairy(x),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_function_without_a_rule(name):
    with pytest.raises(st.TracingError) as caught:
        st.jacobian(CALLS[name])(X)
    first, *rest = str(caught.value).splitlines()
    assert name in first.partition(" has no ")[0] and " has no " in first
    assert "<locals>" not in first
    assert any("test_wording.py" in line for line in rest) and any("primitive" in line for line in rest)


def test_a_line_of_a_package_comes_with_the_users_own(tmp_path):
    namespace = {"__file__": str(tmp_path / "site-packages" / "package.py"), "__name__": "package", "linalg": linalg}
    exec(compile("def model(x):\n    return linalg.schur(x)", namespace["__file__"], "exec"), namespace)
    with pytest.raises(st.TracingError, match=r"(?s)schur has no tracing rule.*test_wording.py.*package.py\", line 2"):
        st.jacobian_sparsity(lambda x: namespace["model"](x), X)
