import numpy as np
import scipy.sparse as sp

class Copier:
    """Makes matrices like the model, in CSR, CSC or COO format. Each has index arrays of its own."""

    def __init__(self, model: sp.sparray) -> None: ...
    def __call__(self, data: np.ndarray) -> sp.sparray: ...
