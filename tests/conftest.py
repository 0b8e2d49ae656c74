import gc

import pytest
from hypothesis import settings

from rayopt.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


_sharing, _session = set(), []


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared_ray" in getattr(item, "fixturenames", ()):
            item.add_marker("ray")
            _sharing.add(item.path)
    # The long modules come first, and those that share a Ray follow each other.
    long = {item.path for item in items if item.get_closest_marker("ray")} - _sharing
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: [item.path not in paths for paths in (long, _sharing, slow)])
    gc.freeze()  # or each collection would walk through all that has been imported


def pytest_sessionfinish():
    _stop_ray()


def _stop_ray():
    while _session:
        _session.pop().close()


@pytest.fixture(scope="module")
def shared_ray():
    """One private Ray, which runs find as if it were the caller's."""
    from rayopt.sampling.placement import Placement
    from rayopt.sampling.ray.session import Session

    if not _session:
        _session.append(Session(Placement(shards=4)))


@pytest.fixture(scope="module", autouse=True)
def no_ray_unless_shared(request):
    if request.path not in _sharing:
        _stop_ray()


@pytest.fixture(autouse=True)
def no_cluster_from_outside(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `rayopt` in a scratch folder. Returns what it printed: stderr if it should fail."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(*arguments, code=0):
        returned = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        if code:
            assert printed.err.count("\n") == 1, printed.err
        run.stderr = printed.err
        return printed.err if code else printed.out

    return run
