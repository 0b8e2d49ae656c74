"""A fit's figures as tables of text, which the terminal and the report both show."""

import numpy as np

from rayopt.core import Array, Json
from rayopt.dro.cross_validation import PLAIN, TAIL

_NAMES = {"accuracy": "accuracy", "rmse": "RMSE", "mean_loss": "mean loss"}
_SHOWN = 20


def _cell(figure: Json, name: str, sign: str = "") -> str:
    mean, error = figure["mean"], figure["error"]
    if name == "accuracy":
        return f"{mean:{sign}.1%}" + ("" if error is None else f" ± {100 * error:.1f}")
    return f"{mean:{sign}.4g}" + ("" if error is None else f" ± {error:.2g}")


def _cells(figures: Json, name: str, robust: str) -> dict[str, str]:
    cells = {"plain": _cell(figures["plain"], name)}
    if robust == PLAIN:
        return cells
    difference = _cell(figures["difference"], name, "+")
    return {robust: _cell(figures["robust"], name), **cells, "difference": difference}


def outcome(figures: Json) -> Json:
    """For the summary, where there are held-out rows to speak of."""
    if not (held := figures.get("held_out")):
        return {}
    parts = []
    for name, text in (("accuracy", "accuracy"), ("rmse", "RMSE"), ("tail_loss", "tail loss")):
        if name in held:
            own, plain = (
                _cell(held[name][side] | {"error": None}, name) for side in ("robust", "plain")
            )
            parts.append(f"{text} {own}" + f" (plain fit: {plain})" * (figures["robust"] != PLAIN))
    return {"outcome": f"on held-out rows it has {' and '.join(parts)}"}


def tables(figures: Json, deviation: Array, by: str) -> list[Json]:
    """Each has a title and rows. `by` is what the groups are."""
    found, robust = [], figures["robust"]
    if held := figures.get("held_out"):
        texts = _NAMES | {"tail_loss": f"loss of the worst {TAIL:.0%}"}
        rows = [{"": text} | _cells(held[n], n, robust) for n, text in texts.items() if n in held]
        title = f"On {held['rows']:,} held-out rows, ± one standard error"
        found.append({"title": title, "rows": rows})
        rows = [
            {f"{by} ": label or "(missing)", "rows": group["rows"], "": text}
            | _cells(group[n], n, robust)
            for label, group in held.get("groups", {}).items()
            for n, text in _NAMES.items()
            if n in group
        ]
        found += [{"title": f"The same, by {by}", "rows": rows}] if rows else []
    outputs = figures["coefficients"]
    names = list(next(iter(outputs.values())))
    weights = np.array([[*output.values()] for output in outputs.values()])
    order = np.argsort(-abs(weights[:, 1:] * deviation).max(axis=0), kind="stable")[:_SHOWN] + 1
    rows = [
        {"feature ": names[i]}
        | {output: f"{row[i]:.6g}" for output, row in zip(outputs, weights[:12], strict=False)}
        for i in (0, *order)
    ]
    part = f"; the {_SHOWN} strongest of {len(names) - 1:,}" if len(names) > _SHOWN + 1 else ""
    return [*found, {"title": f"Coefficients, in the table's units{part}", "rows": rows}]
