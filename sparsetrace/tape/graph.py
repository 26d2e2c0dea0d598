"""A finished tape."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Graph:
    """One run of a function, as flat read-only arrays with an entry for each node.

    Node ``k`` is ``ops[k]`` applied to the earlier nodes ``first[k]`` and ``second[k]``. A unary node
    names its operand twice, and a leaf names itself. The inputs come first, in column order, and then
    the parameters: arguments that may vary, but get no column. Constants lie anywhere after them.
    """

    ops: NDArray[np.uint8]
    first: NDArray[np.int32]
    second: NDArray[np.int32]
    certainties: NDArray[np.uint8]
    values: NDArray[np.float64]
    """Meaningless where the certainty is ``UNKNOWN``."""
    n_inputs: int
    n_parameters: int
    outputs: NDArray[np.int32]
    """The node of each row. Any node may appear, any number of times."""
    guards: NDArray[np.int32]
    """Nodes whose values steered the run. The graph holds at another point only if they are the same there."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), self.n_inputs
