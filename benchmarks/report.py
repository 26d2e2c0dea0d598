"""The full tables and the summary, as Markdown."""

from collections.abc import Iterator
from statistics import geometric_mean

from benchmarks.measure import figure, milliseconds, print_table
from benchmarks.results import Results, Row
from benchmarks.solves import HEADER, solve_cells
from benchmarks.suite import BASELINE, COMPILED, OURS, PEERS, SCIPY, SIZES, SOLVES

# Our stage, the peers' stage, and the quantity.
TABLES = {
    "Pattern, ms": ("detection", "detection", "seconds"),
    "Coloring, ms": ("coloring", "coloring", "seconds"),
    "Colors": ("coloring", "coloring", "colors"),
    "First derivative from nothing, ms": ("first", "first", "seconds"),
    "Later derivative by default, ms": ("later", "later", "seconds"),
    "Later derivative by replay and fill, ms": ("fill", "later", "seconds"),
    "Memory added by the pattern, MB": ("detection", "detection", "added"),
    "Memory added by the first derivative, MB": ("first", "first", "added"),
}
OUR_STAGES = "plain detection later compile fill fresh value threads".split()
# The arguments of `Row.lead`.
SUMMARY = {
    "Pattern": ("detection", COMPILED),
    "Coloring time": ("coloring", PEERS),
    "Number of colors": ("coloring", PEERS, "", "colors"),
    "First derivative": ("first", COMPILED),
    "Default call, against SciPy": ("later", [SCIPY]),
    "Default call, against CasADi and asdex": ("later", COMPILED),
    "Replay, against CasADi and asdex": ("fill", COMPILED, "later"),
}
SIZE_TITLES = dict(zip(SIZES, ["100 inputs", "10,000 inputs", "100,000 inputs"], strict=True))
SUMMARY_HEADER = ["Best peer / sparsetrace", *SIZE_TITLES.values()]


def leads(results: Results, step: str, size: str) -> list[float]:
    return [lead for row in results.rows(size) if (lead := row.lead(*SUMMARY[step]))]


def summary(results: Results) -> Iterator[list[str]]:
    def cell(ratios: list[float]) -> str:
        lost = sum(ratio < 1 for ratio in ratios)
        return f"**{figure(geometric_mean(ratios))}** (worst {figure(min(ratios))}; {lost} of {len(ratios)} lost)"

    for step in SUMMARY:
        yield [step, *(cell(ratios) if (ratios := leads(results, step, size)) else "" for size in SIZES)]


def shown(value: float | None, quantity: str = "seconds") -> str:
    return "" if value is None else milliseconds(value) if quantity == "seconds" else f"{value:,.0f}"


def others(stage: str) -> tuple[str, ...]:
    """The libraries that have something to set beside this stage of ours."""
    return {"coloring": PEERS, "first": (BASELINE, *COMPILED), "later": (BASELINE, *PEERS)}.get(stage, COMPILED)


def comparison(row: Row, ours: str, theirs: str, quantity: str) -> Iterator[str]:
    yield from (str(row), shown(row.get(ours, OURS, quantity), quantity))
    for tool in others(ours):
        lead = quantity != "added" and row.lead(ours, [tool], theirs, quantity)
        value = shown(row.get(theirs, tool, quantity), quantity)
        yield f"{value} ({figure(lead)}x)" if lead else value or row.stopped(tool)


def print_report(results: Results) -> None:
    rows = sorted(results.rows("singles", *SIZES), key=lambda row: (row.section == "singles", row.workload, row.inputs))
    print("\nA ratio in brackets is the other's figure over ours: above 1, we win.")
    for title, (ours, theirs, quantity) in TABLES.items():
        cells = (comparison(row, ours, theirs, quantity) for row in rows if row.get(ours))
        print_table(title, ["workload, inputs", OURS, *others(ours)], cells)
    cells = ([row, *(shown(row.get(stage)) for stage in OUR_STAGES)] for row in rows)
    print_table("Our stages beside a plain evaluation, ms", ["workload, inputs", *OUR_STAGES], cells)
    if remarks := [[r.workload, r.size, r.tool, r.stage, r.note] for r in results.everything() if r.note]:
        print_table("Unfinished jobs and disagreements", ["workload", "size", "library", "stage", "what"], remarks)
    print_table("Whole solves", HEADER, map(solve_cells, results.rows(SOLVES)))
    print_table("Summary", SUMMARY_HEADER, summary(results))
