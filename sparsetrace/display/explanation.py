"""``explain``: why an entry is in a pattern, and which lines make a pattern dense."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetrace.detection.methods import graph_pattern
from sparsetrace.display.axes import Axis, Name, is_name
from sparsetrace.display.flow import Flow, Growth
from sparsetrace.display.panels import counted
from sparsetrace.display.source import NO_LINE, SourcedRun, sourced_runs
from sparsetrace.errors import MAX_ENTRIES, entry_point
from sparsetrace.frontend.arguments.call import Call, Positions
from sparsetrace.frontend.arguments.structure import name_entry
from sparsetrace.frontend.frames.stack import Line
from sparsetrace.frontend.running.options import MAX_PATHS, MAX_TAPE_BYTES, Options, Zeros

_RANKED = 5


@dataclass(frozen=True, repr=False)
class Explanation:
    """Prints as the answer. ``lines`` are the source lines that it names, in its order."""

    present: bool
    lines: tuple[Line, ...]
    _text: str

    def __repr__(self) -> str:
        return self._text


@entry_point
def explain(
    f: Callable[..., Any],
    *args: Any,
    entry: tuple[Name, Name] | None = None,
    hessian: bool = False,
    argnums: Positions = 0,
    local: bool = False,
    varying: Positions = (),
    out: int | None = None,
    zeros: Zeros = "matrix",
    kwargs: Mapping[str, Any] | None = None,
    intercept: bool = True,
    verify: bool = True,
    max_paths: int = MAX_PATHS,
    max_tape_bytes: int = MAX_TAPE_BYTES,
) -> Explanation:
    """Name the lines of f's source that put an entry in its pattern, or that add the most entries.

    Parameters
    ----------
    f, *args, argnums, local, varying, out, zeros, kwargs, intercept, verify, max_paths, max_tape_bytes
        As for `jacobian_sparsity`.
    entry : pair, optional
        A row and a column of the pattern. Each is a number, or a name such as ``"y[3]"``, ``"state['T']"``, ``"T"`` or
        ``("rate", 2)``. Where names stand for a block, its first entry is explained. Without `entry`, lines are ranked
        by the entries that they add.
    hessian : bool
        Explain the Hessian's pattern in place of the Jacobian's.

    Returns
    -------
    Explanation
        It prints as the answer. ``present`` says whether the entry (or any entry) is in the pattern, and ``lines``
        holds the lines named, each with ``filename``, ``lineno``, ``function`` and ``source``. Lines that only
        move data are never named.

    Examples
    --------
    >>> explain(lambda x: x / np.sum(x), np.ones(5), entry=(0, 3)).present
    True
    >>> explain(lambda x: x**2, np.ones(5), entry=(0, 3))
    Entry (0, 3) is absent: output[0] does not depend on x[3].
    """
    call = Call(f, args, kwargs, argnums, varying, out)
    options = Options(local, zeros, intercept, max_paths, max_tape_bytes, verify=verify)
    flows = ((run, Flow(run.graph, local)) for run in sourced_runs(call, options))
    if entry is None:
        return _ranking(call, flows, hessian)
    if not isinstance(entry, tuple | list | np.ndarray) or len(entry) != 2 or not all(map(is_name, entry)):
        raise TypeError(f"entry must be a row and a column, as two integers or names, not {entry!r}")
    inputs = Axis(call.named_inputs, {call.named(label): axes for label, axes in call.tables.items()})
    for run, flow in flows:
        answer = _entry(call, run, flow, entry, inputs if hessian else Axis(run.layout), inputs)
        if answer.present:
            break
    return answer


def _entry(call: Call, run: SourcedRun, flow: Flow, entry: tuple[Name, Name], down: Axis, across: Axis) -> Explanation:
    hessian, (rows, columns) = down is across, (down.places(entry[0]), across.places(entry[1]))
    if not len(rows) or not len(columns):
        raise ValueError(f"entry ({entry[0]}, {entry[1]}) is outside the {down.size} x {across.size} pattern")
    i, j = rows[0], columns[0]
    if len(rows) * len(columns) > 1:
        pattern = graph_pattern(run.graph, hessian=hessian, local=flow.local, method="auto", max_entries=MAX_ENTRIES)
        found = pattern[rows][:, columns].nonzero()
        if len(found[0]):
            i, j = rows[found[0][0]], columns[found[1][0]]
        elif down.number(i) != down.number(rows[-1]) or across.number(j) != across.number(columns[-1]):
            return Explanation(False, (), f"The block ({entry[0]}, {entry[1]}) has no entries{_where(flow)}.")
    title = f"Entry ({down.number(i)}, {across.number(j)})"
    return (_hessian_entry if hessian else _jacobian_entry)(call, run, flow, int(i), int(j), title)


def _jacobian_entry(call: Call, run: SourcedRun, flow: Flow, i: int, j: int, title: str) -> Explanation:
    output, source = name_entry(run.layout, i), call.name_column(j)
    search, node = flow.from_input(j), run.graph.outputs[i]
    if not search.reached[node]:
        return Explanation(False, (), f"{title} is absent: {output} does not depend on {source}{_where(flow)}.")
    chain = _lines_of(run, reversed(search.way_back(node)))
    if not chain:
        return Explanation(True, (), f"{title}: {output} is {source} itself, only moved or copied.")
    return Explanation(True, chain, f"{title}: {output} depends on {source} through\n{_table(chain)}")


def _hessian_entry(call: Call, run: SourcedRun, flow: Flow, i: int, j: int, title: str) -> Explanation:
    names = call.name_column(i), call.name_column(j)
    partner = "itself" if i == j else names[1]
    from_i, from_j, from_outputs = flow.from_input(i), flow.from_input(j), flow.from_outputs()
    meetings = np.concatenate(
        [
            np.stack([nodes, left, right], axis=1)[from_i.reached[left] & from_j.reached[right]]
            for nodes, left, right in flow.products(from_outputs.reached)
        ]
    )
    if not len(meetings):
        reason = f"no nonlinear step on the way to an output pairs {names[0]} with {partner}{_where(flow)}"
        return Explanation(False, (), f"{title} is absent: {reason}.")

    node, left, right = meetings[meetings[:, 0].argmin()]
    nonlinear = _lines_of(run, np.sort(meetings[:, 0]))
    onward = from_outputs.way_back(node)
    output = name_entry(run.layout, int(np.flatnonzero(run.graph.outputs == onward[-1])[0]))
    sections = {
        f"{title}: {names[0]} is paired with {partner} by the nonlinear line": nonlinear[:1],
        f"{names[0]} gets there through": _lines_of(run, reversed(from_i.way_back(left))),
        f"{names[1]} gets there through": _lines_of(run, reversed(from_j.way_back(right))),
        f"The result reaches {output} through": _lines_of(run, onward[1:]),
        "Other nonlinear lines that pair them": nonlinear[1:],
    }
    text = "\n".join(f"{heading}\n{_table(lines)}" for heading, lines in sections.items() if lines)
    return Explanation(True, tuple(dict.fromkeys(line for lines in sections.values() for line in lines)), text)


def _where(flow: Flow) -> str:
    return " at this point" if flow.local else ""


def _ranking(call: Call, flows: Iterator[tuple[SourcedRun, Flow]], hessian: bool) -> Explanation:
    widening: Counter[Line] = Counter()
    pairing: Counter[Line] = Counter()
    paths = entries = 0
    for run, flow in flows:
        paths += 1
        growth, (m, n) = Growth(flow), run.graph.shape
        if hessian:
            nodes, left, right = map(np.concatenate, zip(*flow.products(flow.from_outputs().reached), strict=True))
            pairs = np.bincount(nodes, growth.widths[left] * growth.widths[right], minlength=flow.size)
            pairing |= _by_line(run, pairs, n * n)
            widening |= _by_line(run, growth.credit(left, growth.widths[right]), n * n)
        else:
            entries = max(entries, int(growth.widths[run.graph.outputs].sum()))
            widening |= _by_line(run, growth.credit(run.graph.outputs, np.ones(m)), m * n)

    if hessian:
        text = [f"The {n} x {n} Hessian has {'these causes' if pairing else 'no entries'}."]
        tables = {
            "Nonlinear lines, and the most entries that each can add": pairing,
            "Lines that widen the operands of those, and the most entries owed to each": widening,
        }
    else:
        text = [f"The {m} x {n} Jacobian has {counted(entries, 'entry', 'entries')}."]
        tables = {"Lines that add the most, beyond the first of each row": widening}
    if call.is_complex:
        text.append("These counts are of the real form, in which each complex number has two rows or columns.")
    if paths > 1:
        text.append(f"There are {paths} paths through the branches, and each count is the largest on any one.")
    named: list[Line] = []
    for title, counts in tables.items():
        if counts:
            lines, amounts = zip(*counts.most_common(_RANKED), strict=True)
            text.append(f"{title}\n{_table(lines, amounts)}")
            named += lines
    return Explanation(bool(entries or pairing), tuple(dict.fromkeys(named)), "\n".join(text))


def _by_line(run: SourcedRun, amounts: np.ndarray, most: int) -> Counter[Line]:
    totals = np.bincount(run.origins, amounts)
    return Counter({run.lines[k]: min(int(totals[k]), most) for k in np.flatnonzero(totals)})


def _lines_of(run: SourcedRun, nodes: Iterable[int]) -> tuple[Line, ...]:
    """Each line once, however often a loop returns to it."""
    return tuple(run.lines[k] for k in dict.fromkeys(run.origins[list(nodes)].tolist()))


def _table(lines: tuple[Line, ...], amounts: tuple[int, ...] = ()) -> str:
    places = [
        line.filename if line == NO_LINE else f"{os.path.basename(line.filename)}:{line.lineno} in {line.function}"
        for line in lines
    ]
    counts = [f"{amount:>{len(f'{max(amounts):,}')},}  " for amount in amounts] or [""] * len(lines)
    width = max(map(len, places))
    rows = zip(counts, places, lines, strict=True)
    return "\n".join(f"  {count}{place:<{width}}  {line.source}".rstrip() for count, place, line in rows)
