"""What the project aims at, each as a figure computed from the results."""

from collections.abc import Callable, Iterator
from operator import attrgetter
from statistics import geometric_mean

from benchmarks.irregular import IRREGULAR
from benchmarks.measure import figure, print_table
from benchmarks.results import Results, Row, ratio
from benchmarks.suite import ASDEX, BASELINE, COMPILED, MX, OURS, PEERS, SCIPY, SUITE, SX

# The workloads that are scalar loops, or whole-array arithmetic with no matrix product and no index array.
ELEMENTWISE = "brusselator solid-fuel driven-cavity multiple-shooting brusselator-loops reaction-network".split()
EACH, MEAN = "each", "mean"
Figure = Callable[[Row], float | None]


def lead(stage: str, *tools: str, theirs: str = "", quantity: str = "seconds") -> Figure:
    return lambda row: row.lead(stage, tools, theirs, quantity)


def evaluations(stage: str) -> Figure:
    return lambda row: row.get(stage, OURS, "relative")


def peak(stage: str) -> Figure:
    return lambda row: row.get(stage, OURS, "peak")


def greedy_passes(row: Row) -> float | None:
    return ratio(1, row.lead("coloring", (MX, SX)))


def fresh_matrix_overhead(row: Row) -> float | None:
    extra = row.get("fresh", OURS, "extra")
    return None if extra is None else 1e6 * extra


def gain_of_threads(row: Row) -> float | None:
    return ratio(1, row.get("threads", OURS, "relative"))


def tape_size(row: Row) -> float | None:
    return row.get("compile", OURS, "nodes")


def growth(stage: str, rows: list[Row], size: Figure = attrgetter("inputs")) -> tuple[Figure, list[Row]]:
    """The time for each unit of a workload's largest size, over that of its smallest."""
    rows = sorted(rows, key=lambda row: row.inputs)
    smallest = {row.workload: row for row in reversed(rows)}

    def per_unit(row: Row) -> float | None:
        small = smallest[row.workload]
        return ratio(ratio(row.get(stage), size(row)), ratio(small.get(stage), size(small)))

    return per_unit, [row for row in rows if row is not smallest[row.workload]]


def targets(results: Results) -> Iterator[tuple[str, Figure, list[Row], str, str, float]]:
    def single(*names: str) -> list[Row]:
        return results.rows("singles", of=names)

    def compared(*tools: str, among: list[Row] | None = None) -> list[Row]:
        rows = results.rows() if among is None else among
        return [row for row in rows if any(tool in tools for tool, _ in row.records)]

    suite, small, bigger = results.rows(), results.rows("small"), results.rows("medium", "large")
    irregular, dense = results.rows(of=IRREGULAR), single("dense-product")
    fill, fill_sx = lead("fill", *COMPILED, theirs="later"), lead("fill", SX, theirs="later")
    loops = results.rows("medium", of=["brusselator-loops"])
    yield "Replay: the fastest peer / fill", fill, suite, EACH, ">=", 1
    yield "Replay: the fastest peer / fill", fill, suite, MEAN, ">=", 3
    yield "Replay, irregular: CasADi SX / fill", fill_sx, irregular, EACH, ">=", 1.5
    yield "Replay, irregular: CasADi SX / fill", fill_sx, irregular, MEAN, ">=", 5
    yield "Replay: a fresh matrix less fill and one copy, µs", fresh_matrix_overhead, suite, EACH, "<=", 10
    yield "Replay: plain f / value", lead("value", OURS, theirs="plain"), loops, EACH, ">=", 100
    shared = [row for row in single(*SUITE) if row.get("threads")]
    yield "Replay: one thread / workers=2", gain_of_threads, shared, EACH, ">=", 1.3
    yield "Compiling: growth of the time per node of the tape", *growth("compile", bigger, tape_size), EACH, "<=", 1.5

    elementwise = results.rows(of=ELEMENTWISE)
    yield "Default call, elementwise and loops: plain evaluations", evaluations("later"), elementwise, MEAN, "<=", 6
    yield "Default call: baseline / ours", lead("later", BASELINE), suite, MEAN, ">=", 3
    yield "Default call: SciPy / ours", lead("later", SCIPY), compared(SCIPY), EACH, ">=", 1
    yield "First derivative: baseline / ours", lead("first", BASELINE), suite, EACH, ">=", 1
    yield "Dense A @ x: baseline / ours", lead("first", BASELINE), dense, EACH, ">=", 10
    yield "Dense A @ x: peak of the process, MB", peak("first"), dense, EACH, "<=", 400
    yield "Gradient through an FFT: peak of the process, MB", peak("first"), single("fft-gradient"), EACH, "<=", 400

    detection, headline = lead("detection", MX), results.rows("large", of=["brusselator"])
    stencil = [row for row in single("stencil-loop") if row.get("import") is None]
    scalar = stencil + [row for row in bigger if SUITE[row.workload].loops]
    sums, springs = single("chain-sum", "chain-sum-hessian"), single("spring-loop")
    vectorized = compared(MX, among=single(*SUITE) + bigger)
    yield "Pattern, from 1,000 inputs up: CasADi MX / ours", detection, vectorized, EACH, ">=", 1
    yield "Pattern of the Brusselator: CasADi MX / ours", detection, headline, EACH, ">=", 20
    yield "Pattern of the Brusselator: asdex / ours", lead("detection", ASDEX), headline, EACH, ">=", 100
    yield "Pattern of Rosenbrock's Hessian: CasADi MX / ours", detection, single("rosenbrock"), EACH, ">=", 10
    yield "Pattern, small: plain evaluations", evaluations("detection"), small, MEAN, "<=", 6
    yield "Pattern of the stencil loop: plain evaluations", evaluations("detection"), stencil, EACH, "<=", 2.5
    yield "Pattern of every scalar loop: plain evaluations", evaluations("detection"), scalar, EACH, "<=", 2.5
    yield "Pattern of a loop over small arrays: plain evaluations", evaluations("detection"), springs, EACH, "<=", 4
    yield "Pattern: growth of the time per input", *growth("detection", bigger + stencil + sums), EACH, "<=", 1.5
    yield "Pattern: peak of the process, MB", peak("detection"), single("huge-brusselator"), EACH, "<=", 1000

    yield "Coloring, small: CasADi's greedy passes", greedy_passes, small, EACH, "<=", 8
    yield "Colors: the best peer's / ours", lead("coloring", *PEERS, quantity="colors"), suite, EACH, ">=", 1
    imports = [row for row in single("stencil-loop") if row.get("import")]
    yield "Import after NumPy and SciPy, ms", lambda row: 1e3 * row.get("import"), imports, EACH, "<=", 100


def verdict(title: str, measure: Figure, rows: list[Row], kind: str, relation: str, bound: float) -> list[str]:
    known = {str(row): value for row in rows if (value := measure(row)) is not None}
    cells = [title, f"{kind} {relation} {bound:g}"]
    if not known:
        return [*cells, "", "not measured", f"0 of {len(rows)}", ""]

    def meets(value: float) -> bool:
        return value >= bound if relation == ">=" else value <= bound

    worst = (min if relation == ">=" else max)(known, key=known.__getitem__)
    value = geometric_mean(known.values()) if kind == MEAN else known[worst]
    misses = sum(not meets(each) for each in known.values())
    outcome = "met" if meets(value) else "MISSED" if kind == MEAN else f"MISSED in {misses}"
    return [*cells, f"{value:.2f}", outcome, f"{len(known)} of {len(rows)}", f"{worst}: {figure(known[worst])}"]


def print_targets(results: Results) -> None:
    header = ["figure", "target", "measured", "verdict", "rows measured", "worst row"]
    print_table("Targets (means are geometric)", header, (verdict(*target) for target in targets(results)))
