"""The package's shape: its public names are declared, and importing it is light."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import sparsetrace as st

PACKAGE = Path(st.__file__).parent


def test_every_public_name_is_declared():
    folders = {path.stem for path in PACKAGE.iterdir()}
    assert {name for name in vars(st) if not name.startswith("_")} - folders == set(st.__all__) - {"testing"}


def run(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=False)


def test_importing_needs_no_optional_package():
    heavy = "hypothesis", "matplotlib", "tqdm", "cyipopt", "numba", "scipy.optimize", "scipy.special"
    result = run(f"import sys, sparsetrace; print([name for name in {heavy} if name in sys.modules])", PACKAGE.parent)
    assert result.stdout.strip() == "[]"


def test_an_unbuilt_checkout_explains_itself(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "sparsetrace", ignore=shutil.ignore_patterns("*.so", "*.pyd", "__pycache__"))
    assert "kernels are not built" in run("import sparsetrace", tmp_path).stderr


def test_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+\S*", st.__version__)
