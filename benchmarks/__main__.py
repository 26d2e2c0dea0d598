"""Measure sparsetrace beside CasADi, asdex and SciPy, and print the tables, a summary and the targets as Markdown."""

import argparse
import os
import platform
import re
import sys
import tempfile
import time
from contextlib import closing, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from benchmarks.page import objection, write_pages
from benchmarks.report import print_report
from benchmarks.results import Results, Setting
from benchmarks.runner import Runner
from benchmarks.solves import solve_records
from benchmarks.suite import ASDEX, BASELINE, EVERY_WORKLOAD, SECTIONS, SOLVES, Job, jobs
from benchmarks.targets import print_targets

ROOT = Path(__file__).parents[1]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="measure these sections, and keep the others")
    add("--workloads", nargs="+", choices=EVERY_WORKLOAD, default=EVERY_WORKLOAD, metavar="NAME", help="%(choices)s")
    add("--baseline", type=Path, metavar="PATH", help="a folder that holds another built sparsetrace to compare with")
    add("--limit", type=float, default=30, metavar="SECONDS", help="for a peer on one row (default: %(default)s)")
    add("--minutes", type=float, default=11.75, help="for the whole run (default: %(default)s)")
    add("--quick", action="store_true", help="tiny sizes, for a check that it all runs and agrees")
    add("--results", type=Path, metavar="FOLDER", help="for the JSON files (default: build/benchmarks[-quick])")
    add("--saved", action="store_true", help="measure nothing, and report the saved results")
    add("--page", action="store_true", help="write the figures into docs/benchmarks.md and the README")
    arguments = parser.parse_args()
    if arguments.baseline and not (arguments.baseline / "sparsetrace/__init__.py").is_file():
        parser.error(f"--baseline: {arguments.baseline} holds no sparsetrace package")
    return arguments


def present_setting(quick: bool) -> Setting:
    processor, versions = platform.machine(), [f"Python {platform.python_version()}"]
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    for package in "numpy scipy casadi asdex jax pypower".split():
        try:
            versions.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            versions.append(f"no {package}")
    gigabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    hardware = f"{processor}, {os.cpu_count()} cores, {gigabytes:.0f} GB, {platform.system()}"
    return Setting(hardware, ", ".join(versions), os.getloadavg()[0], quick)


def expected_seconds(job: Job, results: Results) -> float:
    """How long a large job will take to its first derivative, if the medium one is any guide."""
    for row in results.rows("medium", of=[job.workload]):
        if row.stopped(job.tool).startswith("over"):
            return float("inf")
        if job.tool != ASDEX:  # whose time is mostly XLA's compiling, which does not grow like that
            return (row.get("first", job.tool) or row.get("later", job.tool) or 0) * job.size / row.inputs
    return 0


def measure(arguments: argparse.Namespace, results: Results) -> None:
    setting, start = present_setting(arguments.quick), time.monotonic()
    wants_every_workload = set(arguments.workloads) == set(EVERY_WORKLOAD)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # the workers inherit it
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(
            Runner(Path(scratch), arguments.baseline, arguments.limit, 60 * arguments.minutes, setting.quick)
        ) as runner,
    ):
        for section in (section for section in SECTIONS if section in arguments.only):
            records = list(solve_records(arguments.quick)) if section == SOLVES and wants_every_workload else []
            for job in jobs(section, arguments.quick):
                if job.workload in arguments.workloads and (arguments.baseline or job.tool != BASELINE):
                    print(
                        f"{time.monotonic() - start:4.0f} s  {job.workload}, {job.size:,}: {job.tool}", file=sys.stderr
                    )
                    records += runner.run(job, expected_seconds(job, results) if section == "large" else 0)
            if records:
                results.save(section, setting, records)
    print(f"Measuring took {time.monotonic() - start:.0f} s. The results are in {results.folder}.")


def main() -> int | str:
    arguments = parse_arguments()
    results = Results(arguments.results or ROOT / "build" / ("benchmarks-quick" if arguments.quick else "benchmarks"))
    if not arguments.saved:
        measure(arguments, results)
    if not results.records:
        return f"There are no results in {results.folder}."
    for setting in dict.fromkeys(results.settings.values()):
        print(f"{setting.hardware}; load average {setting.load:.1f}; {setting.versions}")
    print_report(results)
    print_targets(results)
    if arguments.page:
        if reason := objection(results):
            return f"The page was not written: {reason}."
        write_pages(results, ROOT)
    return int(any(record.failed for record in results.everything()))


if __name__ == "__main__":
    sys.exit(main())
