"""`report`: a folder's page, with an episode of its policy where the env can render."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from rayopt.core import File, storage
from rayopt.runs.studies import STUDY

#: Run in a process of its own, since a renderer that finds no display may abort it.
_FILM = """
import os, sys
sys.path[:0] = sys.argv[3].split(os.pathsep)
import rayopt
try:
    rayopt.evaluate(sys.argv[1], episodes=1, gif=sys.argv[2])
except rayopt.RayoptError as error:
    sys.exit(f"\\n{error}")
"""
_SECONDS = 60


def report(folder: File, *others: File, out: File | None = None, picture: bool = False) -> Path:
    """Write the page of a run, a study or a comparison, by default as its report.html.

    Args:
        others: Further runs or studies. The page is then the first one's side_by_side.html.
        out: Another file to write.
        picture: Show an episode of the policy. That imports and runs the env which the folder
            names, so ask for it only if you trust the folder.

    Returns:
        The path of the page.
    """
    from rayopt.runs.report import page, study_page  # it loads matplotlib

    out = out and storage.output(out)
    if others or Path(folder, STUDY).exists():
        return study_page.report([*map(Path, (folder, *others))], out)
    wanted = picture and Path(folder, "policy.npz").exists()
    return page.report(folder, out=out, episode=_episode(Path(folder)) if wanted else None)


def _episode(folder: Path) -> bytes | str:
    headless = {} if os.environ.get("DISPLAY") or sys.platform != "linux" else {"MUJOCO_GL": "egl"}
    with tempfile.TemporaryDirectory() as scratch:
        gif = Path(scratch, "episode.gif")
        command = [sys.executable, "-c", _FILM, str(folder), str(gif), os.pathsep.join(sys.path)]
        try:
            done = subprocess.run(
                command,
                env=headless | os.environ,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_SECONDS,
            )
        except subprocess.TimeoutExpired:
            return f"rendering took over {_SECONDS} s"
        if gif.exists():
            return gif.read_bytes()
        return (done.stderr.strip() or "the renderer ended its process").splitlines()[-1][:300]
