"""Writes the results into the manual: the chart and the summary of docs/benchmarks.md, and the README's figures."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.measure import figure, table
from benchmarks.report import SIZE_TITLES, SUMMARY, SUMMARY_HEADER, leads, summary
from benchmarks.results import Results, Row
from benchmarks.solves import HEADER, solve_cells
from benchmarks.suite import ASDEX, MX, OURS, PEERS, SCIPY, SECTIONS, SOLVES, SX

GENERATED = re.compile(r"(?<=<!-- figures -->\n).*?(?=<!-- end of figures -->)", re.DOTALL)
HEADLINE_SOLVES = [
    "Method of lines in scalar loops, BDF",
    "Collocation in scalar loops, Ipopt",
    "Vectorized collocation, Ipopt",
    "Bundle adjustment, least_squares",
    "Robertson, BDF",
]


def objection(results: Results) -> str:
    """Why these results are not fit for the manual, if they are not."""
    if missing := [section for section in SECTIONS if section not in results.settings]:
        return f"there are no results for {', '.join(missing)}"
    if any(setting.quick for setting in results.settings.values()):
        return "the sizes of --quick are not those that the page speaks of"
    if any(record.failed for record in results.everything()):
        return "a job failed, or its result differs from ours"
    if not any(row.get("fill") for row in results.rows("large", of=["brusselator"])):
        return "the large Brusselator, which the README shows, was not measured"
    return ""


def write_pages(results: Results, root: Path) -> None:
    draw_chart(results, root / "docs/benchmarks.png")
    replace_figures(root / "docs/benchmarks.md", page_figures(results))
    solves = whole_solves(results.rows(SOLVES, of=HEADLINE_SOLVES))
    replace_figures(root / "README.md", solves, headline(results.rows("large", of=["brusselator"])[0]))


def replace_figures(path: Path, *blocks: Iterable[str]) -> None:
    text, remaining = path.read_text(), iter(blocks)
    if (count := len(GENERATED.findall(text))) != len(blocks):
        raise ValueError(f"{path} needs {len(blocks)} pairs of markers for the figures, and has {count}")
    path.write_text(GENERATED.sub(lambda _: "\n".join(["", *next(remaining), "", ""]), text))


def whole_solves(rows: Iterable[Row]) -> Iterator[str]:
    """Without the targets and verdicts, which mean nothing to a user."""
    return table(HEADER[:-2], (solve_cells(row)[:-2] for row in rows))


def page_figures(results: Results) -> Iterator[str]:
    yield "![The best peer's figure over ours, for each step, workload and size](benchmarks.png)\n"
    yield from table(SUMMARY_HEADER, summary(results))
    yield "\nWhole solves by [`sparsetrace.solvers`](solvers.md), with all their set-up:\n"
    yield from whole_solves(results.rows(SOLVES))
    setting = max(results.settings.values(), key=lambda setting: setting.load)
    yield f"\n- Hardware: {setting.hardware}. The load average was {setting.load:.1f} at the start."
    yield f"- Versions: {setting.versions}."
    records = [record for record in results.everything() if record.tool in PEERS]
    if unfinished := Counter((record.tool, record.note) for record in records if not record.stage):
        yield f"- Unfinished rows: {'; '.join(f'{tool}, {n} {why}' for (tool, why), n in sorted(unfinished.items()))}."
    notes = [record.note for record in records if record.stage in ("detection", "first", "later")]
    yield f"- Of the peers' {len(notes)} patterns and derivatives, {notes.count('')} agree with ours."


def headline(row: Row) -> Iterator[str]:
    def cell(stage: str, tool: str) -> str:
        if (seconds := row.get(stage, tool)) is None:
            return ""
        return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(seconds * 1e3)} ms"

    tools = OURS, MX, SX, ASDEX, SCIPY
    replay = f"{cell('later', OURS)}, or {cell('fill', OURS)} with `replay=True` and `fill`"
    rows = [
        ["Pattern", *(cell("detection", tool) for tool in tools)],
        ["Colors", *(row.get("coloring", tool, "colors") or "" for tool in tools)],
        ["First Jacobian, from nothing", *(cell("first", tool) for tool in tools)],
        ["Each later Jacobian", replay, *(cell("later", tool) or row.stopped(tool) for tool in tools[1:])],
    ]
    return table([f"Brusselator, {row.inputs:,} inputs", *tools[:-1], "SciPy's differences"], rows)


def draw_chart(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    chart = Figure(figsize=(8, 3.6), layout="constrained")
    axes = chart.subplots()
    for place, (size, title) in enumerate(SIZE_TITLES.items()):
        dots = [(lead, i + (place - 1) / 4) for i, step in enumerate(SUMMARY) for lead in leads(results, step, size)]
        axes.plot([x for x, _ in dots], [y for _, y in dots], "os^"[place], markersize=4, alpha=0.7, label=title)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="Best peer / sparsetrace, a dot for each workload: right of 1, we win")
    axes.set_yticks(range(len(SUMMARY)), list(SUMMARY))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(axis="x", alpha=0.3)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    chart.legend(loc="outside upper right", ncols=3, frameon=False)
    chart.savefig(path, dpi=100)
