"""curve.png, the learning curve and η. Pillow draws it, since Matplotlib takes a second to load."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from rayopt.core import Array, storage
from rayopt.runs.history import History
from rayopt.runs.report import outcome

#: In pixels. It is drawn so many times as large and then shrunk, which smooths its lines.
_ZOOM, _WIDTH, _HEIGHT = 2, 500, 360
_LEFT, _TOP, _RIGHT, _BOTTOM = 64, 40, 24, 48
_BLUE, _RED, _GRID, _INK = "#0072b2", "#d55e00", "#e4e4e4", "#222222"
_MOST_POINTS = 2000


def save(history: History, path: Path) -> None:
    image = Image.new("RGB", (2 * _WIDTH * _ZOOM, _HEIGHT * _ZOOM), "white")
    if "return" in history:
        title, columns = "return: in training (line), and scored (dots)", ["return", "score"]
    else:
        title, columns = (name := outcome.headline([history])), [name]
    _panel(image, 0, history, "work", columns, title)
    _panel(image, _WIDTH, history, "step", ["eta"], "eta")
    small = image.reduce(_ZOOM)
    storage.write_atomic(path, lambda file: small.save(file, format="png", compress_level=1))


def _panel(
    image: Image.Image, offset: int, history: History, x: str, ys: Sequence[str], title: str
) -> None:
    """The first column as a line, and a second as dots."""
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(13 * _ZOOM)
    left, right = (offset + _LEFT) * _ZOOM, (offset + _WIDTH - _RIGHT) * _ZOOM
    top, bottom, gap = _TOP * _ZOOM, (_HEIGHT - _BOTTOM) * _ZOOM, 6 * _ZOOM
    draw.text((left, top - 2 * gap), title, _INK, font, "lb")
    draw.text(((left + right) / 2, bottom + 4 * gap), x, _INK, font, "mt")
    curves = [np.array([history[x], history[y]], dtype=float) for y in ys if y in history]
    curves = [curve[:, np.isfinite(curve).all(axis=0)] for curve in curves]
    if any(curve.size for curve in curves):
        xs, values = np.hstack(curves)
        steep = "return" not in ys and 0 < values.min() < values.max() / 20
        across, up = _Axis(xs, left, right, False), _Axis(values, bottom, top, steep)
        for place, label in across.ticks():
            draw.line([(place, top), (place, bottom)], _GRID, _ZOOM)
            draw.text((place, bottom + gap), label, _INK, font, "mt")
        for place, label in up.ticks():
            draw.line([(left, place), (right, place)], _GRID, _ZOOM)
            draw.text((left - gap, place), label, _INK, font, "rm")
        for curve, colour in zip(curves, (_BLUE, _RED), strict=False):
            some = curve[:, :: curve.shape[1] // _MOST_POINTS + 1]
            points = list(zip(across.place(some[0]), up.place(some[1]), strict=True))
            if colour == _BLUE:
                draw.line(points, colour, 2 * _ZOOM)
            for point in points if colour == _RED or len(points) < 20 else ():
                draw.circle(point, 3 * _ZOOM, colour)
    draw.line([(left, top), (left, bottom), (right, bottom)], _INK, _ZOOM)


class _Axis:
    """From values to the pixels between `start` and `stop`."""

    def __init__(self, values: Array, start: int, stop: int, logarithmic: bool) -> None:
        self._pixels, self._logarithmic = (start, stop), logarithmic
        low, high = self._warped(np.array([values.min(), values.max()]))
        margin = max((high - low) / 25, 1e-9 * abs(high)) if high > low else abs(high) / 2 or 1
        self._ends = low - margin, high + margin

    def _warped(self, values: Array) -> Array:
        return np.log10(values) if self._logarithmic else values.clip(-1e300, 1e300)

    def place(self, values: Array) -> list[float]:
        return np.interp(self._warped(values), self._ends, self._pixels).tolist()

    def ticks(self) -> list[tuple[float, str]]:
        """At most six, at round numbers."""
        low, high = self._ends
        least = max((high - low) / 6, 1 if self._logarithmic else 1e-300)
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(size * unit for size in (1, 2, 5, 10, 20) if size * unit >= least)
        marks = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        places = np.interp(marks, self._ends, self._pixels).tolist()
        labels = [f"1e{mark:.0f}" if self._logarithmic else _short(mark) for mark in marks]
        return list(zip(places, labels, strict=True))


def _short(value: float) -> str:
    size, suffix = (1e6, "M") if abs(value) >= 1e6 else (1e3, "k")
    return f"{value / size:g}{suffix}" if 1e4 <= abs(value) < 1e9 else f"{value:g}"
