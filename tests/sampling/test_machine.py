import numpy as np
import pytest
from support import quadratic

import rayopt
from rayopt.sampling import machine
from rayopt.sampling.ray import session

PLAIN = rayopt.BSGD(step_size=0.1, batch_size=8, eta=1)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, [1.5]),
        ("0::/pod/app", {"pod/app/cpu.max": "max 100000", "pod/cpu.max": "300000 100000"}, [3]),
        (
            "5:memory:/docker/1\n4:cpu,cpuacct:/docker/1",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000\n", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            [0.5],
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, []),
    ],
)
def test_a_containers_quota_limits_the_cores(groups, files, expected, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    found = machine.quotas(tmp_path)
    assert found == expected
    monkeypatch.setattr(machine, "quotas", lambda root: found)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    assert machine.cpu_count() == {1.5: 1, 3: 3, 0.5: 1, None: 64}[next(iter(expected), None)]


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
