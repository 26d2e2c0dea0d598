"""What is known of each library: how its functions come down to the primitives of an engine."""

from sparsetrace.frontend.values.registry import load_with

_SCIPY = "fft fftpack interpolate linalg ndimage signal sparse spatial special stats"

# Each library, and the module of its lowerings.
MODULES = {
    "numpy": "numpy",
    "math": "python",
    "numba": "others.numba",
    **{f"scipy.{name}": f"scipy.{name}" for name in _SCIPY.split()},
    "scipy.integrate": "scipy.solvers.integrate",
    "scipy.optimize": "scipy.solvers.optimize",
    "scipy.sparse.linalg": "scipy.sparse_linalg",
    "scipy.spatial.distance": "scipy.distance",
    "scipy.spatial.transform": "scipy.rotation",
}

for _library, _module in MODULES.items():
    load_with(_library, f"{__name__}.{_module}")
