"""The pieces of a report as HTML. Every text is escaped, and the page runs no script."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rayopt.core import Cell, number

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"><title>{title}</title><style>{style}</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""


def page(title: str, parts: Iterable[str]) -> str:
    style = resources.files(__package__).joinpath("report.css").read_text()
    return _PAGE.format(title=escape(title), style=style, body="\n".join(parts))


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def folded(title: str, *parts: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{''.join(parts)}</details>"


def tiles(facts: Mapping[str, Cell]) -> str:
    shown = [(escape(name), escape(number(v))) for name, v in facts.items() if v is not None]
    return f"<dl>{''.join(f'<div><dt>{name}</dt><dd>{v}</dd></div>' for name, v in shown)}</dl>"


def table(rows: Sequence[Mapping[str, Cell]]) -> str:
    def line(tag: str, cells: Iterable[Cell]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(number(cell))}</{tag}>' for cell in cells)}</tr>"

    lines = [line("th", rows[0]), *(line("td", row.values()) for row in rows)] if rows else []
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


def image(data: bytes, kind: str, text: str) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img class="{kind[:3]}" alt="{escape(text)}" src="{source}">'


def figure(ax: Axes) -> str:
    """As an image, nothing in a figure can act on the page."""
    if not (ax.has_data() and isinstance(ax.figure, Figure)):
        return ""
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "rayopt"}):
        ax.figure.savefig(svg, format="svg", metadata={"Date": None})
    return image(svg.getvalue(), "svg+xml", f"{ax.get_ylabel()} by {ax.get_xlabel()}")


def figures(all_axes: Iterable[Axes]) -> str:
    return f'<div class="figures">{"".join(map(figure, all_axes))}</div>'


def captioned(by_name: Mapping[str, Axes], label: str) -> str:
    """For users' names, which may be too long for an axis, or beyond its font."""
    parts = []
    for name, ax in by_name.items():
        ax.set_ylabel(label)
        parts.append(f"<div>{paragraph(name)}{figure(ax)}</div>")
    return f'<div class="figures">{"".join(parts)}</div>'


def switch(name: str, views: Mapping[str, str]) -> str:
    """Shows one view at a time, the first at first. Radio buttons do it without a script."""
    parts = [
        f'<input type="radio" name="{name}" id="{name}{i}"{" checked" * (not i)}>'
        f'<label for="{name}{i}">{escape(label)}</label><div>{view}</div>'
        for i, (label, view) in enumerate(views.items())
    ]
    return f'<div class="switch"><span>x axis</span>{"".join(parts)}</div>'
