import numpy as np
import pytest
from support import quadratic, run, script

import rayopt
from rayopt.sampling.ray import session

PLAIN = rayopt.BSGD(step_size=0.1, batch_size=8, eta=1)


def test_the_cores_are_those_that_the_process_may_use(tmp_path):
    source = """
    import os
    from rayopt.sampling.machine import cpu_count
    os.sched_setaffinity(0, list(os.sched_getaffinity(0))[:1])
    print(cpu_count())
    """
    assert run(script(tmp_path, source), tmp_path) == "1\n"


@pytest.mark.ray
@pytest.mark.parametrize(
    "name",
    ["ray._private.ray_constants.ENABLE_RAY_CLUSTER", "ray._private.node.Node.start_monitor"],
)
def test_a_private_name_that_is_gone_stops_ray_from_starting(name, monkeypatch):
    monkeypatch.delattr(name)
    monkeypatch.setattr(session.ray, "init", lambda **_: pytest.fail("Ray was started"))
    with pytest.raises(rayopt.ShardError, match=f"has no {name}"):
        rayopt.minimize(quadratic(), PLAIN, steps=1, shards=1)


@pytest.mark.ray
def test_auto_stays_in_process_where_a_private_ray_cannot_start(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr("rayopt.sampling.pool.AutoPool._pays", lambda *_: True)
    with pytest.warns(UserWarning, match="staying in this process, because .* POSIX"):
        result = rayopt.minimize(quadratic(), PLAIN, steps=3)
    np.testing.assert_array_equal(
        result.x, rayopt.minimize(quadratic(), PLAIN, steps=3, shards=0).x
    )


def test_a_dashboard_in_ray_address_leaves_the_run_here_and_says_so(monkeypatch, caplog):
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:8265")
    assert list(rayopt.minimize(quadratic(), PLAIN, steps=1).cost.by_shard) == ["local"]
    assert "ray job submit" in caplog.text


@pytest.mark.ray
def test_only_a_private_ray_needs_the_checked_release(monkeypatch):
    monkeypatch.setattr(session.ray, "__version__", "2.99.0")
    with pytest.raises(rayopt.ShardError, match=r"this is 2.99.0; install 'ray==.*ray.init\(\)"):
        rayopt.minimize(quadratic(), PLAIN, steps=1, shards=1)
    with pytest.raises(rayopt.ShardError, match="must be HOST:PORT"):
        rayopt.minimize(quadratic(), PLAIN, steps=1, shards=1, address="head")
