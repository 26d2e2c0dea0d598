"""What is measured: each section is a list of jobs, and a job is one library on one workload at one size."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec

from benchmarks.irregular import IRREGULAR
from benchmarks.workloads import SINGLES, WORKLOADS

OURS, BASELINE, SX, MX, ASDEX, SCIPY = "sparsetrace", "baseline", "CasADi SX", "CasADi MX", "asdex", "SciPy"
PACKAGES = {OURS: "sparsetrace", BASELINE: "sparsetrace", SX: "casadi", MX: "casadi", ASDEX: "asdex", SCIPY: "scipy"}
COMPILED = SX, MX, ASDEX
PEERS = *COMPILED, SCIPY

SUITE = WORKLOADS | IRREGULAR
EVERY_WORKLOAD = SUITE | SINGLES
SIZES = "small", "medium", "large"
SOLVES = "solves"  # a section with contests of its own, in place of jobs
SECTIONS = "singles", *SIZES, SOLVES


@dataclass(frozen=True)
class Job:
    workload: str
    size: int
    tool: str
    only: str = ""  # the one stage that is wanted, if not all are


SINGLE_JOBS = [
    *(Job("rosenbrock", 100_000, tool, "detection") for tool in (OURS, MX)),
    *(
        Job(name, size, OURS, "detection")
        for name in ("stencil-loop", "chain-sum", "chain-sum-hessian")
        for size in (10_000, 100_000)
    ),
    *(
        Job(name, 1000, tool, "detection")
        for name, workload in SUITE.items()
        for tool in (OURS, MX)
        if not workload.loops and 1000 not in workload.sizes
    ),
    *(Job(name, 50_000, OURS, "threads") for name in ("bundle-adjustment", "multiple-shooting")),
    Job("spring-loop", 10_000, OURS, "detection"),
    Job("fft-gradient", 100_000, OURS, "first"),
    Job("stencil-loop", 10, OURS, "import"),
    Job("huge-brusselator", 1_000_000, OURS, "detection"),
    *(Job("dense-product", 3000, tool, "first") for tool in (OURS, BASELINE)),
]


def jobs(section: str, quick: bool) -> Iterator[Job]:
    """The jobs whose packages are installed. With ``quick``, the sizes are tiny."""
    if section == SOLVES:
        planned = []
    elif section == "singles":
        planned = [Job(j.workload, j.size // 100 + 10, j.tool, j.only) if quick else j for j in SINGLE_JOBS]
    else:
        step = SIZES.index(section)
        planned = [
            Job(name, (100, 150, 200)[step] if quick else workload.sizes[step], tool)
            for name, workload in SUITE.items()
            for tool in PACKAGES
            if suits(tool, name)
        ]
    if section == "large":
        # SX's builds are the longest, so they get the time that is left, but for the one that the README shows.
        planned.sort(key=lambda job: job.tool == SX and job.workload != "brusselator")
    return (job for job in planned if find_spec(PACKAGES[job.tool]) and find_spec(EVERY_WORKLOAD[job.workload].needs))


def suits(tool: str, name: str) -> bool:
    """MX and asdex are not meant for scalar loops, and SciPy has no sparse Hessians."""
    return not (SUITE[name].loops if tool in (MX, ASDEX) else tool == SCIPY and SUITE[name].hessian)
