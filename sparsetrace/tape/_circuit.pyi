import numpy as np
from numpy.typing import NDArray

from sparsetrace.tape.graph import Graph

def wire(graph: Graph, hessian: bool, local: bool) -> tuple[NDArray[np.int32], NDArray[np.int32]]: ...
