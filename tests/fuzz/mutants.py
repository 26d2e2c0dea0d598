"""One deliberate fault for each class of rule. ``mutations.py`` plants them."""

from typing import NamedTuple


class Mutant(NamedTuple):
    """In ``file``, the first ``old`` after ``anchor`` becomes ``new``. In C, both must be expressions.

    ``topic`` is the section of the grammar whose programs should meet the fault.
    """

    name: str
    topic: str
    file: str
    anchor: str
    old: str
    new: str


TABLE, RULES, SWEEPS = "rules/table.h", "rules/rules.h", "tape/evaluation/sweeps.hpp"
PATHS, RUN, BUFFERS = "frontend/control/paths.py", "frontend/running/runs.py", "frontend/values/buffers.py"
TRACE = "frontend/values/trace.py"


def lowering(name):
    return f"lowerings/numpy/{name}.py"


# fmt: off
MUTANTS = [
    Mutant("first-order partial", "arithmetic", TABLE, "RULE(subtract,", "DA|DB", "DA"),
    Mutant("first-order partial at a kink", "kinks", TABLE, "RULE(maximum,", "DA|DB", "DB"),
    Mutant("second-order partial", "curves", TABLE, "RULE(log,", "CURVE", "DA"),
    Mutant("second-order partial of a divisor", "curves", TABLE, "RULE(divide,", "DA|DB|DAB|DBB", "DA|DB|DAB"),
    Mutant("cross partial", "arithmetic", TABLE, "RULE(multiply,", "DA|DB|DAB", "DA|DB"),
    Mutant("value formula", "kinks", TABLE, "RULE(rint,", "rint(a)", "round(a)"),
    Mutant("first-derivative formula", "smooth", TABLE, "RULE(cos,", "-sin(a)", "sin(a)"),
    Mutant("second-derivative formula", "smooth", TABLE, "RULE(sin,", "-y", "y"),
    Mutant("edge", "kinks", TABLE, "RULE(absolute,", "a == 0", "0"),
    Mutant("jump", "kinks", TABLE, "RULE(sign,", "JUMP", "0"),
    Mutant("local zero after a jump", "kinks", RULES, "int rule_local_partials", "b_certainty <= KNOWN",
           "b_certainty <= TIED"),
    Mutant("shortcut for powers", "arithmetic", RULES, "int rule_shortcut", "c == 2", "c >= 2"),
    Mutant("shortcut for zero factors", "arithmetic", RULES, "int rule_shortcut", "drop_zeros && c == 0",
           "drop_zeros && c <= 0"),
    Mutant("guard check in a replay", "branches", SWEEPS, "case CODE(OP_guard", "s->check_guards", "0"),
    Mutant("guard of an order", "ordering", lowering("ordering"), "def _compared", "trace.pinned(test)", "pass"),
    Mutant("zeros in contractions", "contractions", TRACE, "def constant_zeros", "== CONSTANT",
           "<= UNKNOWN"),
    Mutant("constants in contractions", "contractions", TRACE, "def constant_zeros", "== 0", "<= 0"),
    Mutant("zero parts of complex numbers", "complex", lowering("complex_math"), "def multiply", "absent.all()",
           "absent.any()"),
    Mutant("zeros in linear systems", "linear algebra", lowering("linalg"), "def _substitute", ".any(axis=0)",
           ".all(axis=0)"),
    Mutant("second order of linear systems", "linear algebra", lowering("linalg"), "def _solve_irreducible",
           "trace.order or 2", "1"),
    Mutant("join of where's arms", "masks", lowering("where"), "def choose_between", "== CONSTANT", ">= CONSTANT"),
    Mutant("join of if's arms", "branches", PATHS, "def fork", "self._waiting.append(choices)", "pass"),
    Mutant("join of vectorize's arms", "branches", lowering("vectorize"), "def joined", "len(arms) == 1", "arms"),
    Mutant("both arms at a tie", "branches", RUN, "def _covering_runs", "_tie_flips(ties)", "()"),
    Mutant("implied branches", "branches", "frontend/control/facts.py", "def implied", "len(outcomes) == 1",
           "quantity in self._ranges"),
    Mutant("join of candidates in a read", "ordering", "lowerings/common/joins.py", "def joined",
           'trace.apply("keep_if", pool, uncertainty)', "uncertainty"),
    Mutant("join of candidates in a write", "ordering", lowering("indexing"), "def _set_any_of",
           "spread(trace, target, key, value)", "pass"),
    Mutant("aliasing of views", "views", lowering("indexing"), "def _picked", "array.cells[key]",
           "array.cells.copy()[key]"),
    Mutant("aliasing of buffers", "buffers", BUFFERS, "def _view_of_cells", "trace.lift(layout[0])",
           "trace.lift(layout[0]).copy()"),
    Mutant("where= of a ufunc", "writes", lowering("ufuncs"), "def deliver", "result, out)", "result, 0)"),
]
# fmt: on
