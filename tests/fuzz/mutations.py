"""Shows that the tests have teeth: ``python -m tests.fuzz.mutations [name ...]``.

Each fault in ``mutants.py`` is planted in a scratch copy of the tree, and the first test to fail is named. The faults
in C are all compiled at once, each behind a test of an environment variable. Needs ``fork``, and GCC or Clang.
"""

import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from importlib.util import cache_from_source
from pathlib import Path

import hypothesis
import pytest

from tests.fuzz.mutants import MUTANTS
from tests.fuzz.programs import IMPORTS

ROOT = Path(__file__).parents[2]
MAX_PROGRAMS = 1000
_OTHER_TESTS = "tests/lowerings/test_indices.py", "tests/lowerings/test_linalg.py", "tests/rules"
_OTHER_TESTS += "tests/frontend/control", "tests/detection/test_sparsity.py", "tests/derivatives"
_NO_MUTANT = -1
_HEADERS = ".h", ".hpp"
_KERNELS = "rules/_table frontend/values/_values tracers/_cells tape/_recording tape/sparsity/_circuit".split()
_KERNELS += ["tape/evaluation/_program", "tape/evaluation/_forward"]
_SWITCH = """
#include <stdlib.h>
#include <string.h>
#define MUTANT(number, old, new) (atoi(getenv("SPARSETRACE_MUTANT")) == (number) ? (new) : (old))
"""
# A static initializer cannot ask which mutant is on, so the partials are filled in as the kernel loads.
_STATIC_PARTIALS = 'static const uint8_t RULE_PARTIALS[] = {\n#include "table.h"\n};'
_LOADED_PARTIALS = """static uint8_t RULE_PARTIALS[RULE_COUNT];
__attribute__((constructor)) static void fill_partials(void) {
    const uint8_t partials[] = {
#include "table.h"
    };
    memcpy(RULE_PARTIALS, partials, sizeof partials);
}"""
_BUILD = """
import sys, setup
kernels = [setup.extension(setup.Path(f"sparsetrace/{name}.pyx")) for name in sys.argv[1:]]
for kernel in kernels:
    kernel.extra_compile_args = [*kernel.extra_compile_args, "-O0", "-Dalways_inline=noinline", "-w"]
modules = setup.cythonize(kernels, compiler_directives=setup.DIRECTIVES, build_dir="build/cython", quiet=True)
setup.setup(script_args=["-q", "build_ext", "--inplace", "--force"], ext_modules=modules)
"""


def rewrite(path, text):
    path.write_text(text)
    # Python would trust its cached bytecode if the size and the second were the same.
    Path(cache_from_source(path)).unlink(missing_ok=True)


def replace(path, anchor, old, new):
    before, found, after = path.read_text().partition(anchor)
    if not found or old not in after:
        raise LookupError(f"{path.name} no longer has {old!r} after {anchor!r}")
    rewrite(path, before + anchor + after.replace(old, new, 1))


def copy_tree(scratch):
    for name in ("sparsetrace", "tests", "build/cython"):
        if (ROOT / name).exists():
            shutil.copytree(ROOT / name, scratch / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy2(ROOT / name, scratch)


def compile_mutants(scratch):
    package = scratch / "sparsetrace"
    for number, mutant in enumerate(MUTANTS):
        if mutant.file.endswith(_HEADERS):
            replace(package / mutant.file, mutant.anchor, mutant.old, f"MUTANT({number}, {mutant.old}, {mutant.new})")
    replace(package / "rules/rules.h", "#include <stdint.h>", "\n", _SWITCH)
    replace(package / "rules/rules.h", "#include <stdint.h>", _STATIC_PARTIALS, _LOADED_PARTIALS)
    subprocess.run([sys.executable, "-c", _BUILD, *_KERNELS], cwd=scratch, check=True)


class Failures:
    """A pytest plugin that notes what fails."""

    def __init__(self):
        self.tests = []

    def pytest_sessionstart(self):
        hypothesis.settings.register_profile("unshrunk", hypothesis.settings(), phases=[hypothesis.Phase.generate])
        hypothesis.settings.load_profile("unshrunk")

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.tests.append(report.nodeid)


def failing_test(*tests):
    failures = Failures()
    status = pytest.main(["-x", "--tb=no", "-p", "no:cacheprovider", *tests], [failures])
    if status and not failures.tests:
        raise RuntimeError(f"pytest could not run {tests}: {status!r}")
    return next(iter(failures.tests), None)


def failing_seed(topic, seeds):
    run = importlib.import_module("tests.fuzz.__main__").run
    return next((seed for seed in seeds if run([seed], topic)["failed"]), None)


def _enter(scratch, number):
    os.environ["SPARSETRACE_MUTANT"] = str(number)
    os.chdir(scratch)
    sys.path.insert(0, str(scratch))
    for name in [name for name in sys.modules if name.partition(".")[0] in ("tests", "sparsetrace")]:
        if name != __name__:
            del sys.modules[name]
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def in_scratch(scratch, number, function, *args):
    """Call a function in a process that imports the scratch copy, with this mutant on."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _enter, (scratch, number)) as pool:
        return pool.submit(function, *args).result()


def witness(scratch, mutant):
    """What fails with the fault, and passes without it: a random program if possible, and else another test."""
    path, number = scratch / "sparsetrace" / mutant.file, MUTANTS.index(mutant)
    source = path.read_text()
    if path.suffix == ".py":
        replace(path, mutant.anchor, mutant.old, mutant.new)
    seed = in_scratch(scratch, number, failing_seed, mutant.topic, range(MAX_PROGRAMS))
    test = in_scratch(scratch, number, failing_test, *_OTHER_TESTS) if seed is None else None
    rewrite(path, source)
    if seed is not None and in_scratch(scratch, _NO_MUTANT, failing_seed, mutant.topic, [seed]) is None:
        return f"python -m tests.fuzz --topic {mutant.topic!r} --seeds {seed}"
    if test is not None and in_scratch(scratch, _NO_MUTANT, failing_test, test) is None:
        return f"pytest {test}"
    if seed is not None or test is not None:
        raise RuntimeError(f"{test or f'seed {seed} of {mutant.topic!r}'} fails even without a planted fault")
    return None


def main(names):
    if unknown := set(names) - {mutant.name for mutant in MUTANTS}:
        sys.exit(f"no such mutants: {sorted(unknown)}")
    mutants = [mutant for mutant in MUTANTS if mutant.name in names or not names]
    exec(IMPORTS, {})  # once, and not in every process
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        copy_tree(scratch)
        if any(mutant.file.endswith(_HEADERS) for mutant in mutants):
            compile_mutants(scratch)
        caught = 0
        for mutant in mutants:
            command = witness(scratch, mutant)
            caught += command is not None
            print(f"{mutant.name:34}{command or 'NOT CAUGHT'}", flush=True)
    print(f"{caught} of {len(mutants)} faults were caught")
    return caught < len(mutants)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
