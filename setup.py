"""Builds every Cython kernel in the package. All other settings are in pyproject.toml."""

import os
import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

# A checked build turns a bad index in a kernel into an IndexError, at some cost in speed.
CHECKED = os.environ.get("SPARSETRACE_CHECKED") == "1"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "freethreading_compatible": False,  # importing a kernel turns the GIL on, with a warning
}
# Fused multiply-add stays off so that values match NumPy's on every processor.
FLAGS = ["/O2"] if sys.platform == "win32" else ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
# Without traps, a loop that chooses between values can become vector instructions.
CPP_FLAGS = ["/std:c++17"] if sys.platform == "win32" else ["-std=c++17", "-fno-trapping-math", "-fvisibility=hidden"]
if os.environ.get("SPARSETRACE_UNOPTIMISED") == "1":  # which compiles much sooner
    FLAGS += ["/Od"] if sys.platform == "win32" else ["-O0", "-Dalways_inline="]


def extension(source: Path) -> Extension:
    """A kernel is in C++ if the headers beside it are."""
    folders = [source.parent, Path("sparsetrace/rules")]
    cpp = any(source.parent.glob("*.hpp"))
    if cpp:
        folders.append(Path("sparsetrace/tape/evaluation"))  # for the conventions that it shares with the sweeps
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[".", numpy.get_include(), *(folder.as_posix() for folder in folders)],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"), *[("_GLIBCXX_ASSERTIONS", "1")] * CHECKED],
        depends=[header.as_posix() for folder in folders for header in folder.glob("*.h*")],
        language="c++" if cpp else "c",
        extra_compile_args=FLAGS + CPP_FLAGS * cpp,
    )


if __name__ == "__main__":
    kernels = [extension(source) for source in sorted(Path("sparsetrace").rglob("*.pyx"))]
    kernels.sort(key=lambda kernel: kernel.language != "c++")  # the slowest to compile go first, so no core idles
    # Cython's own support code is compiled once, and not into every kernel.
    shared = Extension("sparsetrace._cython", ["build/cython/_cython.c"], extra_compile_args=FLAGS)
    setup(
        ext_modules=cythonize(
            [*kernels, shared],
            compiler_directives=DIRECTIVES,
            build_dir="build/cython",
            shared_utility_qualified_name=shared.name,
            force=CHECKED,
            nthreads=os.cpu_count() if sys.platform == "linux" else 0,
        ),
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
