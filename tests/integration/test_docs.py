"""Runs the code of the README and the docs, and checks what they point to."""

import re
import sys
from pathlib import Path

import pytest
from support import ROOT
from support.pages import TUTORIAL, blocks, on_path, program_of

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_the_code_runs(page, tmp_path, as_program, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.setenv("PATH", on_path(Path(sys.executable).parent))
    assert as_program(program_of(page, tmp_path)).endswith("the end\n")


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
