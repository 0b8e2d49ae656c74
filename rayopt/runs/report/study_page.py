"""One page for several runs or studies: their scores, and their curves with bands."""

from pathlib import Path

from rayopt.core import File, FolderError, Json, storage
from rayopt.runs.report import markup, outcome, plots
from rayopt.runs.report.markup import heading, paragraph
from rayopt.runs.studies import Study


def report(folders: list[Path], out: File | None) -> Path:
    """Write it, by default into the first folder."""
    names = [folder.resolve().name for folder in folders]
    names = names if len(set(names)) == len(names) else [*map(str, folders)]
    studies = dict(zip(names, map(Study.load, folders), strict=True))
    if empty := [study.folder for study in studies.values() if not study.runs]:
        raise FolderError(f"no run of {empty[0]} has a checkpoint yet")
    curves = {name: [run.history for run in study.runs] for name, study in studies.items()}
    runs = [run for own in curves.values() for run in own]
    words = (
        "A score is a run's closing score, or else its objective. The interquartile mean leaves "
        "out the best and the worst quarter of the seeds. Its interval is a bootstrap over them, "
        "and is too narrow where they are few."
    )
    parts = [markup.table([_row(*pair) for pair in studies.items()]), paragraph(words)]
    if any(len(study.scores) for study in studies.values()):
        parts.append(markup.figure(plots.scores(studies)))
    band = "A line is the median of the seeds, with a band between their quartiles."
    parts += [heading("Are they learning?"), paragraph(band)]
    shown = ["return" if any("return" in run for run in runs) else outcome.headline(runs)]
    shown += dict.fromkeys(n for run in runs for n in run if n.startswith(("cost/", "return/")))
    for i, y in enumerate(shown):
        axes = {x: plots.wide_axes(plots.AXES[x], y, 3.6) for x in ("work", "seconds")}
        views = {
            plots.AXES[x]: markup.figure(plots.bands(curves, y, x, ax)) for x, ax in axes.items()
        }
        parts.append(markup.switch(f"curve{i}-", views))
    parts.append(heading("The runs"))
    parts += [markup.folded(name, markup.table(study.table())) for name, study in studies.items()]
    name = "report.html" if len(folders) == 1 else "side_by_side.html"
    storage.write_text(path := Path(out or folders[0] / name), markup.page(", ".join(names), parts))
    return path


def _row(name: str, study: Study) -> Json:
    scores, interval = study.scores, "{:.5g} to {:.5g}".format(*study.interval)
    return {
        "name": name,
        "seeds with a score": f"{len(scores)} of {len(study.runs)}",
        "interquartile mean": study.mean if len(scores) else "",
        "95% interval": interval if len(scores) > 1 else "",
        "findings": ", ".join(dict.fromkeys(f.code for run in study.runs for f in run.findings)),
    }
