import pytest
from hypothesis import settings

from rayopt.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared_ray" in getattr(item, "fixturenames", ()):
            item.add_marker("ray")


@pytest.fixture(scope="module")
def shared_ray():
    """One private Ray for a module, which its runs find as if it were the caller's."""
    from rayopt.sampling.placement import Placement
    from rayopt.sampling.ray.session import Session

    session = Session(Placement(shards=4))
    yield
    session.close()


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
