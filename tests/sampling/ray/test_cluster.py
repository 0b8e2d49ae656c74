import json
import platform
import sys
import time
import types
from pathlib import Path

import jsonschema
import pytest
import ray
import yaml
from support import GRID, ROOT, alive, assert_same, eventually, quadratic
from support.clusters import SMALL, add_node, local_cluster, shard_processes

import rayopt

pytestmark = pytest.mark.ray

SOLVER = rayopt.ABVSG(step_size=0.05, batch_size=24, eta=GRID, beta=0.3)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(workers=2) as started:
        yield started


def test_a_run_survives_each_fault_and_takes_in_a_new_node(cluster):
    def shards():
        return [shard for node in cluster.worker_nodes for shard in shard_processes(node)]

    def everyone_works(step, count):
        before = step.cost.by_shard
        yield
        while sum(work > before.get(name, 0) for name, work in step.cost.by_shard.items()) < count:
            time.sleep(0.02)
            yield

    def noticed(step):
        before = len(step.sampler.ledger.faults)
        while len(step.sampler.ledger.faults) == before:
            time.sleep(0.02)
            yield
        yield from everyone_works(step, 2)

    def story(step):
        yield from everyone_works(step, 2)
        shards()[0].kill()
        yield from noticed(step)
        add_node(cluster)
        yield from everyone_works(step, 3)
        frozen.append(shards()[0])
        frozen[0].suspend()
        yield from noticed(step)
        while alive(frozen[0]):  # until it has been replaced
            time.sleep(0.02)
            yield
        yield from everyone_works(step, 3)
        cluster.remove_node(
            next(node for node in cluster.worker_nodes if shard_processes(node)),
            allow_graceful=False,
        )
        yield from noticed(step)

    frozen, stories = [], []

    def callback(step):
        stories[:] = stories or [story(step)]
        return next(stories[0], True)

    result = rayopt.minimize(
        quadratic(), SOLVER, address=cluster.address, callback=callback, block_timeout=5
    )
    assert_same(result, rayopt.minimize(quadratic(), SOLVER, steps=result.steps, shards=0))
    assert len(result.faults) >= 3
    assert not ray.is_initialized()
    eventually(lambda: not alive(frozen[0]) and not shards())


def test_a_run_starts_on_the_shards_that_have_room(cluster, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", cluster.address)
    result = rayopt.minimize(quadratic(), SOLVER, steps=5, shards=6, min_shards=1)
    assert 1 <= len(result.cost.by_shard) <= len(cluster.worker_nodes)


def test_the_users_code_and_rayopt_reach_other_nodes(cluster, tmp_path, monkeypatch):
    (tmp_path / "my_package").mkdir()
    (tmp_path / "my_package" / "__init__.py").touch()
    (tmp_path / "my_package" / "model.py").write_text(
        "import rayopt\ndef gradient(x, *_):\n    return x * ('/rayopt/code/' in rayopt.__file__)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    from my_package.model import gradient

    with rayopt.Sampler(rayopt.FunctionOracle(gradient, [2.0]), address=cluster.address) as sampler:
        assert sampler.gradient([2.0], eta=1, batch_size=8) == [2.0]


def test_what_a_node_lacks_is_named(cluster, monkeypatch):
    module = types.ModuleType("only_here")
    exec("def gradient(x, *_): return x", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(rayopt.ShardError, match=r"node .*127\.0\.0\.1.* cannot import 'only_here'"):
        rayopt.minimize(quadratic(module.gradient), SOLVER, steps=1, address=cluster.address)


def test_a_node_with_another_kind_of_cpu_is_a_finding(cluster, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("OPENBLAS_CORETYPE", "Nehalem" if platform.machine() == "x86_64" else "ARMV8")
        node = cluster.add_node(num_cpus=1, resources={"old": 1}, **SMALL)
    options = {"steps": 1, "shards": 1, "address": cluster.address}
    with pytest.warns(rayopt.FindingWarning, match="(?i)mixed_cpus: .*1 on .*(Nehalem|ARMV8)"):
        rayopt.minimize(quadratic(), SOLVER, resources_per_shard={"old": 1}, **options)
    cluster.remove_node(node)
    assert not rayopt.minimize(quadratic(), SOLVER, **options).findings


def test_the_cluster_files_fit_the_schema_and_override_the_unsafe_defaults():
    text = (ROOT / "cluster.yaml").read_text()
    config, pin = yaml.safe_load(text), ray.__version__
    jsonschema.validate(
        config,
        json.loads(
            Path(ray.__file__).with_name("autoscaler").joinpath("ray-schema.json").read_text()
        ),
    )
    assert f"ray[default]=={pin}" in " ".join(config["setup_commands"])
    assert "--dashboard-host=127.0.0.1" in " ".join(config["head_start_ray_commands"])
    assert "0.0.0.0" not in text
    nodes = config["available_node_types"]
    assert nodes["worker"]["node_config"]["InstanceMarketOptions"]["MarketType"] == "spot"
    assert all(
        {"ImageId", "SecurityGroupIds"} <= set(node["node_config"]) for node in nodes.values()
    )
    job = yaml.safe_load((ROOT / "examples" / "kuberay-rayjob.yaml").read_text())
    assert "download.pytorch.org/whl/cpu" in " ".join(config["setup_commands"])
    assert job["spec"]["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    assert (job["kind"], job["spec"]["rayClusterSpec"]["rayVersion"]) == ("RayJob", pin)
