import numpy as np
from numpy.typing import NDArray

from sparsetrace.tape.circuit import Links
from sparsetrace.tape.graph import Graph

def local_claims(graph: Graph) -> NDArray[np.uint8]: ...
def wire(links: Links, hessian: bool) -> tuple[NDArray[np.int32], NDArray[np.int32]]: ...
