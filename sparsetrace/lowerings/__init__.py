"""What is known of each library: how its functions come down to the primitives of an engine."""

from sparsetrace.frontend.values.registry import load_with

_SCIPY = "fft fftpack signal sparse spatial"

# Each library, and the modules of its lowerings.
MODULES = {
    "numpy": "numpy",
    "math": "python",
    "numba": "others.numba",
    "pandas": "others.pandas",
    **{f"scipy.{name}": f"scipy.{name}" for name in _SCIPY.split()},
    "scipy.integrate": "scipy.solvers.integrate",
    "scipy.linalg": "scipy.linalg scipy.banded scipy.blas scipy.factorizations scipy.matrix_equations",
    "scipy.interpolate": "scipy.interpolate scipy.spline_fits scipy.scattered",
    "scipy.ndimage": "scipy.ndimage scipy.resampling",
    "scipy.stats": "scipy.stats scipy.multivariate",
    "scipy.special": "scipy.special scipy.faddeeva",
    "scipy.optimize": "scipy.solvers.optimize",
    "scipy.sparse.linalg": "scipy.sparse_linalg scipy.krylov",
    "scipy.spatial.distance": "scipy.distance",
    "scipy.spatial.transform": "scipy.rotation",
}

for _library, _modules in MODULES.items():
    load_with(_library, *(f"{__name__}.{module}" for module in _modules.split()))
