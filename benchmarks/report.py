"""The comparison as Markdown: a table for each stage, the disagreements, and every row that a peer wins."""

from collections.abc import Iterator, Sequence
from math import inf

from benchmarks.comparison import Record
from benchmarks.measure import milliseconds, print_table
from benchmarks.tools import OURS, TOOLS
from benchmarks.workloads import WORKLOADS

RULES = """
A ratio in brackets is the peer's figure over ours: above 1, we win. Each time is the best of a few runs, or one run if
that takes over 0.3 s. The power flow is a Hessian, and the rest are Jacobians. Every library runs with its defaults.

- Our times and asdex's include tracing the function. CasADi is given its vectorised MX graph for free; SX pays for
  expanding it, or for running the scalar loops. CasADi is called through its buffer, with no conversions.
- asdex runs in 64 bits under `jax.jit`, on as many cores as XLA likes. SciPy is given the pattern, and is not exact.
- "over": the stage was stopped. "skipped": an earlier stage or size was stopped, or detection, extrapolated from the
  smaller sizes, would take twice the limit. A peer may well win a skipped row; `--limit` gives it more time.
- "n/a": MX and asdex are not meant for scalar loops, and SciPy has no sparse Hessians. SX colors as MX does."""

NOISE_MB = 4
TABLES = {
    ("detection", "seconds"): "Detection, ms",
    ("coloring", "seconds"): "Coloring, ms",
    ("coloring", "colors"): "Colors",
    ("first", "seconds"): "First derivative from nothing, ms",
    ("later", "seconds"): "Later derivatives, ms",
    ("detection", "megabytes"): "Peak memory added by detection, MB",
    ("first", "megabytes"): "Peak memory added by the first derivative, MB",
}


def figure(record: Record | None, quantity: str) -> float | None:
    value = getattr(record, quantity, None)
    return max(round(value), NOISE_MB) if quantity == "megabytes" and value is not None else value


def shown(value: float, quantity: str) -> str:
    if quantity == "megabytes" and value == NOISE_MB:
        return f"<= {NOISE_MB}"
    return milliseconds(value) if quantity == "seconds" else f"{value:,.0f}"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x" if ratio >= 1 else f"{ratio:.2g}x"


class Report:
    def __init__(self, records: Sequence[Record]) -> None:
        self.records = {(r.workload, r.size, r.tool, r.stage): r for r in records}
        inputs = {(r.workload, r.size): r.inputs for r in records if r.inputs}  # a failed setup knows only the size
        cases = dict.fromkeys((r.workload, r.size) for r in records)
        self.cases = {(name, size): [name, f"{inputs.get((name, size), size):,}"] for name, size in cases}

    def print(self) -> None:
        print(RULES)
        for (stage, quantity), title in TABLES.items():
            columns = [(OURS, stage), *[(OURS, "replay")] * (stage == "later"), *self.peers(stage)]
            header = ["replay=True" if step == "replay" else tool for tool, step in columns]
            rows = (
                [*label, *(self.cell(case, column, stage, quantity) for column in columns)]
                for case, label in self.cases.items()
            )
            print_table(title, ["workload", "inputs", *header], rows)
        remarks = [
            [*self.cases[r.workload, r.size], r.tool, r.stage, r.note]
            for r in self.records.values()
            if r.note and (r.stage == "setup" or not r.note.startswith("over"))
        ]
        header = ["workload", "inputs", "library", "stage", "what"]
        print_table("Disagreements and failures", header, remarks or [["none", "", "", "", ""]])
        checked = sum(r.tool != OURS and r.stage != "coloring" and not r.note for r in self.records.values())
        print(f"\n{checked} patterns and derivatives of the peers agree with ours.")
        header = ["ours / best peer", "what", "workload", "inputs", "peer", "ours", "peer's", "replay=True / peer"]
        losses = sorted(self.losses(), reverse=True)
        print_table("Every row that a peer wins, worst first", header, ([times(r), *rest] for r, *rest in losses))

    def peers(self, stage: str) -> list[tuple[str, str]]:
        return [(t, stage) for t in TOOLS if t != OURS and any(key[2:] == (t, stage) for key in self.records)]

    def value(self, case: tuple[str, int], column: tuple[str, str], quantity: str) -> float | None:
        return figure(self.records.get(case + column), quantity)

    def cell(self, case: tuple[str, int], column: tuple[str, str], stage: str, quantity: str) -> str:
        record, tool = self.records.get(case + column), column[0]
        if record is None:
            return "skipped" if TOOLS[tool].suits(WORKLOADS[case[0]]) else "n/a"
        value, ours = figure(record, quantity), self.value(case, (OURS, stage), quantity)
        if value is None:
            return record.note or "n/a"
        ratio = f" ({times(value / ours)})" if ours and tool != OURS else ""
        return shown(value, quantity) + ratio + (f" **{record.note.split()[0]}**" if record.note else "")

    def losses(self) -> Iterator[tuple]:
        for (stage, quantity), title in TABLES.items():
            for case, label in self.cases.items():
                peers = [(self.value(case, column, quantity) or inf, column[0]) for column in self.peers(stage)]
                best, peer = min(peers, default=(inf, ""))
                ours = self.value(case, (OURS, stage), quantity) or inf
                if best < ours:
                    replay = self.value(case, (OURS, "replay"), quantity) if stage == "later" else None
                    figures = self.cell(case, (OURS, stage), stage, quantity), shown(best, quantity)
                    yield ours / best, title, *label, peer, *figures, times(replay / best) if replay else ""
