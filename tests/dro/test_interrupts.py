"""A signal during one of the fits within a larger job must not pass for a finished fit."""

import os
import signal

import numpy as np
import pytest

import rayopt
from rayopt.dro import defaults
from rayopt.dro.solvers.newton import Newton

FEATURES = np.random.default_rng(0).normal(size=(300, 5))
LABELS = FEATURES[:, -1] + np.random.default_rng(1).logistic(size=300) > 0
JOBS = {
    "estimator": lambda: rayopt.RobustClassifier("chi2:0.1").fit(FEATURES, LABELS),
    "fit": lambda: rayopt.fit({"x": FEATURES[:, -1], "y": LABELS}, target="y", shards=0),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(
    ("owner", "name"), [(Newton, "step"), (Newton, "objective"), (defaults, "stop_when_proven")]
)
def test_a_signal_raises_whenever_it_comes(job, number, owner, name, monkeypatch):
    def once(*arguments):
        monkeypatch.undo()
        os.kill(os.getpid(), number)
        return real(*arguments)

    real, before = getattr(owner, name), signal.getsignal(number)
    monkeypatch.setattr(owner, name, once)
    with pytest.raises(KeyboardInterrupt):
        JOBS[job]()
    assert signal.getsignal(number) is before
