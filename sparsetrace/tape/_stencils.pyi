import numpy as np
from numpy.typing import NDArray

from sparsetrace.tape.circuit import Links

def stencil_rows(links: Links, max_entries: int) -> tuple[NDArray[np.int32], NDArray[np.int32]] | None: ...
