"""curve.png, of histories that make odd axes."""

import numpy as np
import pytest
from PIL import Image

from rayopt.cli import curve
from rayopt.runs.history import History

BLUE = (0, 114, 178)


def blue_places(values, tmp_path):
    """The rows and the columns of the left panel's line."""
    steps = np.arange(len(values), dtype=float)
    columns = {"step": steps, "work": 100 * steps, "eta": 0 * steps + 4, "stationarity": values}
    curve.save(History(columns), tmp_path / "curve.png")
    return (np.array(Image.open(tmp_path / "curve.png"))[:, :500] == BLUE).all(axis=2).nonzero()


def test_a_steady_fall_by_many_factors_is_a_straight_line_downward(tmp_path):
    rows, columns = blue_places(np.geomspace(1e3, 1e-9, 5000), tmp_path)
    assert np.corrcoef(rows, columns)[0, 1] > 0.999


@pytest.mark.parametrize(
    "values", [[3.0], [0.0] * 30, [1e308, -1e308], [np.inf, 1, np.nan], [1, 1 + 1e-15], [0, 5e-324]]
)
def test_any_finite_value_is_drawn(values, tmp_path):
    assert len(blue_places(values, tmp_path)[0])


@pytest.mark.parametrize("values", [[], [np.nan]])
def test_no_value_leaves_the_axes_empty(values, tmp_path):
    assert not len(blue_places(values, tmp_path)[0])
