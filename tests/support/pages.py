"""Running the code of a page of the docs."""

import os
import re

from support import ROOT

TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks(page):
    """The language and text of each block that does not say why it is left out."""
    pattern = r"(<!-- not tested: [^\n]*-->\n)?```(\w+)\n(.*?)```"
    return [
        (kind, text) for skip, kind, text in re.findall(pattern, page.read_text(), re.S) if not skip
    ]


def program_of(page, folder):
    """A page is one program, so that later blocks may use what earlier ones made."""
    lines = ["import subprocess"]
    for kind, text in blocks(page):
        assert kind in ("python", "sh")
        lines.append(
            text if kind == "python" else f"subprocess.run(['sh', '-ec', {text!r}], check=True)"
        )
    (folder / "page.py").write_text("\n".join([*lines, "print('the end')"]))
    return folder / "page.py"


def on_path(commands):
    return f"{commands}{os.pathsep}{os.environ['PATH']}"
