"""What a run came to, in the words that the terminal and the report share."""

import math

import numpy as np

from rayopt.core import Finding, Json
from rayopt.runs import diagnostics
from rayopt.runs.history import History
from rayopt.runs.result import Result

#: Fewer steps say nothing of whether a run has stopped learning.
_TELLING = 20


def findings(result: Result) -> list[Finding]:
    """The run's own, and one that its history shows if the folder is from before findings."""
    silent = diagnostics.zero_gradient(result.history) if "return" in result.history else None
    known = {one.code for one in result.findings}
    return [*result.findings, *([silent] if silent and silent.code not in known else [])]


def headline(runs: list[History]) -> str:
    """The column that best shows progress."""
    names = ("score", "objective", "discounted_return", "return")
    known = {name for run in runs for name in run if np.isfinite(run[name]).any()}
    return next((name for name in names if name in known), "stationarity")


def _ends(history: History, name: str) -> tuple[float, float, bool] | None:
    """A column's level at the start and at the end, and whether those differ beyond noise."""
    values = history[name] if name in history else np.zeros(0)
    if len(values := values[np.isfinite(values)]) < 2:
        return None
    count = math.ceil(len(values) / 10)
    first, last = float(values[: min(count, 3)].mean()), float(values[-count:].mean())
    noise = float(np.median(abs(np.diff(values)))) * math.sqrt(1 / min(count, 3) + 1 / count)
    return first, last, abs(last - first) > 2 * noise


def _against(scored: Json) -> str:
    low, high = (math.nan if end is None else end for end in scored["gain_interval"])
    gain = f"a gain of {scored['gain']:+.4g} (95% interval {low:+.4g} to {high:+.4g})"
    verdict = "better" if low > 0 else "not shown to be better"
    return f"it is {verdict} than the controller, with {gain}"


def side_by_side(scored: Json) -> list[Json]:
    """A score's figures, beside those of its baseline if it has one."""
    sides = (
        {"policy": scored, "baseline": scored["baseline"]}
        if "baseline" in scored
        else {"score": scored}
    )
    titles = {"mean": "mean return", "worst": "worst twentieth", "success_rate": "success rate"}
    rows = [
        {"": title, **{label: side.get(key) for label, side in sides.items()}}
        for key, title in titles.items()
        if key in scored
    ]
    for group, title in [("kinds", "return of {}"), ("info", "sum of info[{!r}]")]:
        own = {label: side.get(group, {}) for label, side in sides.items()}
        names = dict.fromkeys(name for values in own.values() for name in values)
        if group == "info" or len(names) > 1:
            rows += [{"": title.format(n), **{k: own[k].get(n, 0) for k in own}} for n in names]
    return rows


def sentence(result: Result, summary: Json) -> str:
    if "outcome" in summary:  # the task knows better
        return str(summary["outcome"])
    history, parts = result.history, []
    if scored := summary.get("evaluation"):
        error = f" +- {scored['error']:.2g}" if scored.get("error") is not None else ""
        parts.append(f"the policy scores {scored['mean']:.5g}{error} on fresh episodes")
        if "baseline" in scored:
            return f"{parts[0]}; {_against(scored)}"
    if limits := summary.get("limits"):
        parts += [
            f"{n} is {one['cost']:.4g} against a limit of {one['limit']:g}"
            for n, one in limits.items()
        ]
    elif returns := _ends(history, "return"):
        first, last, moved = returns
        change = f"the return in training went from {first:.4g} to {last:.4g}"
        rivals = any(name.startswith("return/") for name in history)
        stuck = history.rows >= _TELLING and not (rivals or (moved and last > first))
        parts.append(f"it did not learn: {change}" if stuck else change)
    elif result.objective is not None and not scored:
        values = history["objective"] if "objective" in history else np.zeros(0)
        values = values[np.isfinite(values)]
        start = f", from {values[0]:.6g}" if len(values) > 1 else ""
        parts.append(f"the objective came to {result.objective:.6g}{start}")
    elif norms := _ends(history, "stationarity"):
        parts.append(f"the gradient's norm went from {norms[0]:.3g} to {norms[1]:.3g}")
    return "; ".join(parts) or f"it took {result.steps} steps"


def advice(result: Result) -> str:
    """Why it stopped. More of a run that gets nowhere is not advised."""
    reason, _, more = (result.limit or result.status.advice).partition("; resume ")
    hopeless = {"zero_gradient", "diverged"} & {one.code for one in findings(result)}
    # Under limits, or among rivals, the return need not rise.
    plain = not any(name.startswith(("limit/", "return/")) for name in result.history)
    if more and (hopeless or (plain and "did not learn" in sentence(result, {}))):
        return f"{reason}, and more of the same is unlikely to help"
    return result.limit or result.status.advice
