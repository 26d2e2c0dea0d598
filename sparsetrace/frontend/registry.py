"""The table of lowerings: for each function that traces, how it comes down to primitives."""

import importlib
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Lowering = Callable[..., Any]
_L = TypeVar("_L", bound=Lowering)

# A key is a function, a type whose instances are called, or the name of a special method of traced values.
LOWERINGS: dict[Any, Lowering] = {}

# np.matrix and its stand-in. A call that is given one goes to the lowering of "__matrix__" first.
MATRIX_TYPES: set[type] = {np.matrix}

# Lowerings for a library load only once the user has imported it, which keeps our own import light.
LIBRARY_LOWERINGS = {
    "numpy": "sparsetrace.frontend.lowerings",
    "numpy.fft": "sparsetrace.frontend.libraries.numpy_fft",
    "numba": "sparsetrace.frontend.libraries.numba",
    "scipy.fft": "sparsetrace.frontend.libraries.scipy_fft",
    "scipy.fftpack": "sparsetrace.frontend.libraries.fftpack",
    "scipy.integrate": "sparsetrace.frontend.libraries.integrate",
    "scipy.interpolate": "sparsetrace.frontend.libraries.interpolate",
    "scipy.linalg": "sparsetrace.frontend.libraries.scipy_linalg",
    "scipy.ndimage": "sparsetrace.frontend.libraries.ndimage",
    "scipy.optimize": "sparsetrace.frontend.libraries.optimize",
    "scipy.signal": "sparsetrace.frontend.libraries.signal",
    "scipy.sparse": "sparsetrace.frontend.libraries.sparse",
    "scipy.sparse.linalg": "sparsetrace.frontend.libraries.sparse_linalg",
    "scipy.spatial.distance": "sparsetrace.frontend.libraries.distance",
    "scipy.spatial.transform": "sparsetrace.frontend.libraries.rotation",
    "scipy.special": "sparsetrace.frontend.libraries.special",
    "scipy.stats": "sparsetrace.frontend.libraries.stats",
}
_loaded: set[str] = set()
_loading = threading.RLock()


def lowers(*functions: Any) -> Callable[[_L], _L]:
    """Register a lowering. It is called with the trace, and then the function's own arguments."""

    def register(lowering: _L) -> _L:
        LOWERINGS.update(dict.fromkeys(functions, lowering))
        return lowering

    return register


def load_lowerings() -> int:
    """Load the lowerings of the libraries imported so far, and return how many libraries that is."""
    with _loading:
        for library, module in LIBRARY_LOWERINGS.items():
            if library not in _loaded and library in sys.modules:
                _loaded.add(library)
                try:
                    importlib.import_module(module)
                except BaseException:
                    _loaded.discard(library)
                    raise
        return len(_loaded)
