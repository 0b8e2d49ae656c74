"""What the peers' programs share. It needs nothing but the standard library."""

import json
import time
from importlib import metadata

#: The factor by which the steps grow from one test of a policy to the next.
GROWTH = 1.1


def seconds(function, repeats=5):
    function()
    found = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        found.append(time.perf_counter() - start)
    return found


def reached(score, play):
    """The one test for every trainer. `play(n)` gives the returns of n episodes, without noise.

    Four episodes rule out a poor policy, which saves most of the scoring.
    """
    return sum(play(4)) / 4 >= score - 0.3 * abs(score) and sum(play(30)) / 30 >= score


def report(*packages, **figures):
    version = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    print(json.dumps(figures | {"version": version}))
