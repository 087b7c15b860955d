"""The manual's examples and the notebooks run, and the generated pages are current."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

from tools import notebooks, pages, picture

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    """Return each Python block, with the `output` block that follows it, if one does."""
    pattern = r"```python\n(.*?)```(?:\s*```output\n(.*?)```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__manual__"}
    for number, (block, output) in enumerate(code_of(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)
        printed = capsys.readouterr().out
        assert not output or printed.split() == output.split(), printed
    plt.close("all")


def test_the_command_prints_what_its_page_shows(command, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    book, line, output = re.search(
        r"```csv\n(.*?)```.*?\$ toricrisk (.*?)\n(.*?)```", page, re.DOTALL
    ).groups()
    monkeypatch.chdir(tmp_path)
    Path("book.csv").write_text(book)
    assert output in command(*line.split()).out


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, anchor)
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text(encoding="utf-8")
    ] == []


def test_the_readme_quotes_the_values_at_risk_that_its_picture_marks():
    marks = [mark.get_offsets() for mark in picture.picture().axes[1].collections]
    linked, _, independent, _ = (points[0][0] for points in marks if len(points))
    assert f"value at risk from {independent:g} to {linked:g}," in PAGES[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("name", pages.PAGES)
def test_generated_pages_are_current(name):
    assert (pages.DOCS / name).read_text(encoding="utf-8") == pages.PAGES[name](), "Run `python run.py docs`."


@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_can_be_read_without_running(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.slow] * (path.stem != "tour"), id=path.stem)
        for path in notebooks.NOTEBOOKS
    ],
)
def test_notebooks_run(path):
    outputs = [output for cell in notebooks.executed(path).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
