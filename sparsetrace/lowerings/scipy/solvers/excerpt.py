"""One call of a callback, as a tape of its own."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.rules import CONSTANT, OP, RULES
from sparsetrace.tape.evaluation.taint import taint
from sparsetrace.tape.graph import DOT, Graph
from sparsetrace.tape.sparsity.circuit import Links
from sparsetrace.tape.sparsity.patterns import NO_LIMIT
from sparsetrace.tape.sparsity.sets import set_pattern

_STEPS_PER_LOG = 60  # what it costs to keep one and to compare it with the others
JUMPS = np.array([rule.jumps for rule in RULES.values()])
# An unknown index reaches the item that it selects by way of isnan.
_SELECTING = [OP[name] for name in ("isnan", "logical_not", "logical_and", "logical_or", "logical_xor", "keep_if")]


def names_of(cells: np.ndarray) -> np.ndarray:
    """An integer for each of some flat cells, which is its own for as long as the cell lives."""
    return np.fromiter(map(id, cells), np.int64, len(cells)) if cells.dtype == object else cells


class Log:
    """The operations that an engine does within a block."""

    def __init__(self, trace: Trace) -> None:
        self._trace, self._engine = trace, trace.engine

    def __enter__(self) -> "Log":
        self._mark = self._engine.start_log()
        self._trace.open_logs += 1
        if self._trace.on_steps is not None:
            self._trace.on_steps(_STEPS_PER_LOG)
        return self

    def __exit__(self, *error: object) -> None:
        self._trace.open_logs -= 1
        *steps, self.guards, self.operands, self.coefficients = self._engine.end_log(self._mark)
        is_operation = steps[1] != OP["constant"]
        self.cells, self.ops, self.first, self.second = (column[is_operation] for column in steps)
        self.is_dot = self.ops == DOT
        self.is_term = np.zeros(len(self.operands), bool)  # the other operands are the lengths of lists
        for start in np.unique(self.first[self.is_dot]) if len(self.operands) else ():
            self.is_term[start + 1 : start + 1 + self.operands[start]] = True

    def leaves(self, *outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells that were read or given back, but not computed: the traced ones, and the constants."""
        operands = self.first[~self.is_dot], self.second[~self.is_dot], self.operands[self.is_term]
        cells = np.concatenate([self.cells, *operands, self.guards, *outputs])
        _, first_places = np.unique(names_of(cells), return_index=True)
        cells = cells[first_places[first_places >= len(self.cells)]]
        is_constant = self._engine.certainties(cells) == CONSTANT
        return cells[~is_constant], cells[is_constant]


class Excerpt:
    """The inputs of ``graph`` are the solver's variables, and then ``parameters``: all other traced cells it read."""

    def __init__(self, trace: Trace, log: Log, variables: TracerArray, outputs: TracerArray) -> None:
        read, constants = log.leaves(outputs.cells)
        self.n_variables = variables.size
        self.parameters = read[~np.isin(names_of(read), names_of(variables.cells))]
        leaves = np.concatenate([variables.cells, self.parameters, constants])
        cells = np.concatenate([leaves, log.cells])
        names = names_of(cells)
        order = np.argsort(names)

        def nodes(items: np.ndarray, is_cell: np.ndarray | None = None) -> np.ndarray:
            found = order.take(np.searchsorted(names, names_of(items), sorter=order), mode="clip")
            return (found if is_cell is None or is_cell.all() else np.where(is_cell, found, items)).astype(np.int32)

        n_inputs = len(leaves) - len(constants)
        kinds = np.repeat(np.array([OP["input"], OP["constant"]], np.uint8), [n_inputs, len(constants)])
        graph = Graph(
            ops=np.concatenate([kinds, log.ops]),
            first=np.concatenate([nodes(leaves), nodes(log.first, ~log.is_dot)]),
            second=np.concatenate([nodes(leaves), nodes(log.second, ~log.is_dot)]),
            certainties=trace.engine.certainties(cells),
            values=np.concatenate([trace.engine.values(cells), log.coefficients]),
            n_inputs=n_inputs,
            n_parameters=0,
            outputs=nodes(outputs.cells),
            guards=nodes(log.guards),
            operands=nodes(log.operands, log.is_term),
        )
        self.graph = graph.spelled_out()[0] if graph.n_terms else graph

    @cached_property
    def is_moving(self) -> np.ndarray:
        """For each node, whether it changes with the solver's variables."""
        return taint(self.graph, np.arange(self.n_variables)) > 0

    def pattern(self, with_switches: bool) -> sp.coo_array:
        """Which inputs each output depends on.

        A switch has no derivative, but where the variables throw it, the solution moves with the place of the switch.
        So ``with_switches`` counts what it tests: for the outputs that it selects, or for all if it was a branch.
        """
        graph, m = self.graph, len(self.graph.outputs)
        tests = graph.guards[:0]
        if with_switches:
            is_switch = self.is_moving & (JUMPS[graph.ops] | np.isin(graph.ops, _SELECTING))
            tests = np.unique(graph.guards[self.is_moving[graph.guards]])
            ops = np.where(is_switch, OP["add"], graph.ops).astype(np.uint8)
            graph = replace(graph, ops=ops, outputs=np.concatenate([graph.outputs, tests]))
        pattern = set_pattern(Links(graph, local=False), NO_LIMIT, hessian=False)
        if len(tests):
            tested = sp.csr_array(pattern[m:].sum(axis=0)[None] > 0)
            pattern = pattern[:m] + tested[np.zeros(m, int)]
        return pattern.tocoo()

    def spliced(self, trace: Trace, variables: TracerArray) -> TracerArray:
        """The outputs for other cells as the variables. These must have the same values."""
        graph, apply, constant = self.graph, trace.engine.apply_one, trace.engine.constant
        cells = [*variables.cells.tolist(), *self.parameters.tolist()]
        steps = [column[len(cells) :].tolist() for column in (graph.ops, graph.first, graph.second, graph.values)]
        for op, a, b, value in zip(*steps, strict=True):
            cells.append(constant(value) if op == OP["constant"] else apply(op, cells[a], cells[b]))
        return trace.array(np.array(cells, trace.engine.cell_dtype)[graph.outputs])
