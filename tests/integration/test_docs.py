"""Runs the code of the README and the docs, and checks what they point to."""

import os
import re
import sys
from pathlib import Path

import pytest
from support import ROOT, run

import rayopt

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """The language and text of each block that does not say why it is left out."""
    pattern = r"(<!-- not tested: [^\n]*-->\n)?```(\w+)\n(.*?)```"
    return [
        (kind, text) for skip, kind, text in re.findall(pattern, page.read_text(), re.S) if not skip
    ]


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path):
    """A page is one program, so that later blocks may use what earlier ones made."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    lines = ["import subprocess"]
    for kind, text in blocks(page):
        assert kind in ("python", "sh")
        lines.append(
            text if kind == "python" else f"subprocess.run(['sh', '-ec', {text!r}], check=True)"
        )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    (tmp_path / "page.py").write_text("\n".join([*lines, "print('the end')"]))
    assert run([sys.executable, "page.py"], tmp_path, {"PATH": path}).endswith("the end\n")


@each_page
def test_links_and_named_tests_exist(page):
    text, tests = (
        page.read_text(),
        "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py")),
    )
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []


def test_the_reference_names_the_whole_interface():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in rayopt.__all__ if f"`{name}" not in text] == []


def test_what_the_reference_names_exists():
    rows = re.findall(r"^\| (`.*?) \| (.*) \|$", (ROOT / "docs" / "api.md").read_text(), re.M)
    names = {name for first, _ in rows for name in re.findall(r"`(\w+)[`(]", first)}
    assert names | {"RayoptError"} == set(rayopt.__all__)
    assert set(re.findall(r"`(\w+)`", dict(rows)["`plots`"])) == set(rayopt.plots.__all__)
