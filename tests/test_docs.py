"""The manual's snippets run, and its links lead somewhere."""

import re
from functools import partial
from pathlib import Path

import matplotlib
import pytest

import sparsetrace as st

ROOT = Path(__file__).parent.parent
OUTSIDE_SOLVERS = "sksundae", "scipy_dae", "lmfit"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    # From a file, since messages and explanations quote source lines.
    script = tmp_path / "snippets.py"
    script.write_text("\n".join(snippets(page)), "utf-8")
    try:
        exec(compile(script.read_text("utf-8"), script, "exec"), {"__name__": "snippets"})
    except ModuleNotFoundError as error:
        if error.name not in OUTSIDE_SOLVERS:
            raise
        pytest.skip(f"the rest of the page needs {error.name}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_refusal_that_the_manual_shows_is_real(tmp_path, monkeypatch, capsys):
    test_snippets_run(page := ROOT / "docs/getting-started.md", tmp_path, monkeypatch)
    (shown,) = re.findall(r"^```text\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    without_place = partial(re.sub, r'File ".*", line \d+', "")
    assert without_place(capsys.readouterr().out) == without_place(shown)


def test_the_readme_lists_every_page_and_the_api_page_every_name():
    assert all(f"docs/{page.name}" in PAGES[0].read_text("utf-8") for page in PAGES[1:])
    assert all(f"`{name}" in (ROOT / "docs/api.md").read_text("utf-8") for name in st.__all__)
