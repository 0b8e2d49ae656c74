"""MkDocs hooks. The pages are written for the repository, and these fit them to the site."""

import logging
import os
import pkgutil
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import rayopt
from rayopt.cli.main import app

ROOT = Path(__file__).resolve().parents[2]
#: Pages from outside docs/, by their place on the site.
_OUTSIDE = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
_OUTSIDE["changelog.md"] = ROOT / "CHANGELOG.md"
_LINK = re.compile(r"(?<=\]\()(?!http|#)([^)#]+)")
_log = logging.getLogger("mkdocs.hooks")


def on_files(files, config):
    """Add those pages, the commands' help, and as text each source file that a page links to."""
    docs = Path(config.docs_dir)
    sources = {page.src_uri: Path(page.abs_src_path) for page in files.documentation_pages()}
    places = {path: place for place, path in (sources | _OUTSIDE).items()}

    def add(place, text):
        if known := files.get_file_from_path(place):
            files.remove(known)
        files.append(File.generated(config, place, content=text))

    def relinked(path, link):
        target = (path.parent / link[0]).resolve()
        if target in places or target.is_relative_to(docs):
            place = places.get(target) or target.relative_to(docs)
        elif target.is_file():
            add(place := f"source/{target.relative_to(ROOT)}.txt", target.read_text())
        else:
            return link[0]  # MkDocs reports it
        return os.path.relpath(place, Path(places[path]).parent)

    for path, place in places.items():
        add(place, _LINK.sub(lambda link, path=path: relinked(path, link), path.read_text()))
    add("reference/commands.md", app.generate_docs())
    text = "".join(path.read_text() for path in places)
    for name in set(rayopt.__all__) - set(re.findall(r"^::: rayopt\.(\w+)$", text, re.M)):
        _log.warning("the reference leaves out rayopt.%s", name)
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "changelog.md":  # it names what has gone
        return markdown
    for name in set(re.findall(r"(?<![\w./-])rayopt(?:\.[A-Za-z_]\w*)+", markdown)):
        try:
            pkgutil.resolve_name(name)
        except (AttributeError, ImportError):
            _log.warning("%s names %s, which does not exist", page.file.src_uri, name)
    # MathML needs no script and no network.
    return re.sub(r"\$\$(.+?)\$\$", _math, markdown, flags=re.S)


def _math(formula):
    return f'<div style="overflow-x: auto">{convert(formula[1], display="block")}</div>'
