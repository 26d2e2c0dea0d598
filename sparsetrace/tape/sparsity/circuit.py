"""What is left of a tape when only dependence matters."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsetrace.rules import RULES
from sparsetrace.tape.graph import DOT, Graph
from sparsetrace.tape.sparsity._circuit import EVERY_TERM, local_partials, wire

# Both tables cover every byte, so that kernels need not check a code.
_PARTIALS_OF_OP = np.array([rule.partials for rule in RULES.values()] + [0] * (256 - len(RULES)), np.uint8)
_PARTIALS_OF_OP[DOT] = EVERY_TERM
_IDENTITY = np.arange(256, dtype=np.uint8)


class Circuit(NamedTuple):
    """A network of OR gates. Entry (i, j) is in its pattern if a path leads from input j to output i.

    Wires below ``n_inputs`` are the inputs, and wire ``n_inputs + k`` joins the two earlier wires ``gates[k]``.
    ``outputs`` holds the wire of each row, or -1 for an empty row.
    """

    n_inputs: int
    gates: NDArray[np.int32]
    outputs: NDArray[np.int32]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), self.n_inputs


class Links:
    """A tape with the partials of its nodes, global or local: those of node k are ``partials_of_code[codes[k]]``."""

    def __init__(self, graph: Graph, local: bool) -> None:
        lengths = {len(array) for array in (graph.outline.first, graph.outline.second, graph.certainties)}
        if lengths != {len(graph.ops)} or not 0 <= graph.n_inputs <= len(graph.ops) <= len(graph.values):
            raise ValueError("the tape is malformed")
        self.graph = graph
        self.codes, self.partials_of_code = (
            (local_partials(graph), _IDENTITY) if local else (graph.ops, _PARTIALS_OF_OP)
        )

    def circuit(self, hessian: bool) -> Circuit:
        """The circuit whose pattern is that of the Jacobian, or of the Hessian.

        A Hessian is the Jacobian of the gradient, so its circuit goes on past the outputs, back along
        the tape as reverse-mode differentiation would. Every sweep thus serves both orders.
        """
        return Circuit(self.graph.n_inputs, *wire(self, hessian))
