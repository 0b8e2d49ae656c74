"""Ray's real autoscaler, with its simulated nodes."""

import re
import time

import pytest
import ray
from support import assert_same, eventually, run, script
from support.clusters import autoscaling_cluster

import rayopt
from rayopt.cli.main import main

pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def head():
    with autoscaling_cluster() as started:
        yield started


def workers():
    return sum(node["Alive"] for node in ray.nodes()) - 1


def test_train_starts_from_no_workers_grows_and_lets_the_nodes_go(head, caplog, monkeypatch):
    def both_have_worked(step):
        time.sleep(1)
        return len(step.cost.by_shard) == 2

    monkeypatch.setattr("rayopt.sampling.ray.fleet._WORTH", 1e-4)  # as if the env were slow
    options = {"env": "CartPole-v1", "hidden": (8,), "batch_steps": 200, "engine": "gymnasium"}
    ray.init(head.address)
    try:
        assert workers() == 0
        result = rayopt.train(**options, steps=120, address=head.address, callback=both_have_worked)
        assert result.status == "callback"
        eventually(lambda: workers() == 0, 120)
    finally:
        ray.shutdown()
    assert "for the autoscaler to bring a node: each shard needs {'CPU': 1}" in caplog.text
    assert_same(result, rayopt.train(**options, steps=result.steps, shards=0))


def test_a_wait_for_what_no_node_has_ends_at_the_timeout(head, cli, capsys):
    flags = ["--address", head.address, "--resource", "wings=1", "--start-timeout", 1]
    assert main(["train", "CartPole-v1", "--engine", "gymnasium", *map(str, flags)]) == 1
    assert re.search("no shard was ready for 1 s.*wings.*--start-timeout", capsys.readouterr().err)


def test_ray_client_gets_a_clear_message(head, tmp_path):
    source = f"""
    import ray, rayopt
    ray.init({head.client!r})
    oracle = rayopt.FunctionOracle(lambda x, *_: x, [1.0], eta=1)
    try:
        rayopt.minimize(oracle, steps=1, shards=1)
    except rayopt.SettingsError as error:
        print(error)
    print(rayopt.minimize(oracle, steps=2).steps)
    """
    message, steps = run(script(tmp_path, source), tmp_path).splitlines()[-2:]
    assert ("ray job submit" in message, steps) == (True, "2")
