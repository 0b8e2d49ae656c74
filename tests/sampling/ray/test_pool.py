"""Shards on a real Ray."""

import os
import signal
import threading
import time

import numpy as np
import psutil
import pytest
from support import GRID, alive, assert_same, eventually, every_solver, noisy_gradient, quadratic

import rayopt
from rayopt.core.oracle import Query, Request
from rayopt.sampling.blocks import Cut
from rayopt.sampling.shard import Job

pytestmark = pytest.mark.usefixtures("shared_ray")
PLAIN = rayopt.BSGD(step_size=0.1, batch_size=16, eta=4)


def jittery(x, eta, size, rng):
    time.sleep(0.002 * np.random.default_rng().random() * (os.getpid() % 2))
    return noisy_gradient(x, eta, size, rng)


@pytest.mark.parametrize(
    ("aggregate", "counts"),
    [(None, (0, 1, 3)), (rayopt.MedianOfMeans(blocks=7), (0, 2))],
    ids=["mean", "median"],
)
def test_any_number_of_shards_gives_the_same_bits(aggregate, counts):
    solver = rayopt.ABSG(step_size=0.3, batch_size=65, eta=GRID)
    results = [
        rayopt.minimize(quadratic(jittery), solver, steps=25, shards=n, aggregate=aggregate)
        for n in counts
    ]
    for shards, result in zip(counts, results, strict=True):
        assert_same(result, results[0])
        assert len(result.cost.by_shard) == max(shards, 1)


@pytest.mark.parametrize("name", every_solver())
def test_every_solver_gives_the_same_bits_on_shards(name):
    results = [
        rayopt.minimize(quadratic(), every_solver()[name], steps=45, shards=n) for n in (0, 2)
    ]
    assert_same(*results)


def test_the_callers_ray_stays_up_and_gets_its_cpus_back():
    import ray

    total = ray.cluster_resources()["CPU"]
    for _ in range(5):
        rayopt.minimize(quadratic(), PLAIN, steps=1, shards=1, resources_per_shard={"CPU": total})
        eventually(lambda: ray.available_resources().get("CPU") == total)
    assert ray.is_initialized()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shards": 800}, r"800 shards .* room for \d+"),
        ({"shards": 2, "resources_per_shard": {"wings": 1}}, "2 shards .*wings.* room for 0"),
    ],
)
def test_a_request_that_can_never_be_met_fails_with_both_numbers(options, message):
    with pytest.raises(rayopt.ShardError, match=message):
        rayopt.minimize(quadratic(), PLAIN, steps=1, **options)


def test_cpus_that_never_come_free_end_in_an_error():
    import ray

    everything = {"shards": 1, "resources_per_shard": {"CPU": ray.cluster_resources()["CPU"]}}
    with rayopt.Sampler(quadratic(), **everything) as hog:
        hog.gradient(np.zeros(3), eta=1, batch_size=1)
        with pytest.raises(rayopt.ShardError, match="no shard was ready for 1 s"):
            rayopt.minimize(quadratic(), PLAIN, steps=1, shards=1, start_timeout=1)


def test_an_oracle_that_cannot_be_sent_is_named():
    guard = threading.Lock()

    def gradient(x, eta, size, rng):
        with guard:
            return x

    with pytest.raises(rayopt.SettingsError, match="cannot be sent.*lock.*guard"):
        rayopt.minimize(quadratic(gradient), PLAIN, steps=1, shards=1)


def test_an_exception_arrives_with_its_traceback_and_no_retry(tmp_path):
    def faulty_line(x, eta, size, rng):
        with open(tmp_path / "calls", "a") as calls:
            calls.write("x")
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine") as caught:
        rayopt.minimize(quadratic(faulty_line), PLAIN, steps=5, shards=1)
    assert "in faulty_line" in str(caught.value.__cause__)
    assert (tmp_path / "calls").read_text() == "x"


def test_a_non_finite_block_is_named_from_a_shard():
    with pytest.raises(rayopt.NonFiniteError, match="step 0: block 0, eta=4"):
        rayopt.minimize(quadratic(lambda x, *_: x * np.nan), PLAIN, steps=5, shards=1)


class Accident(rayopt.FunctionOracle):
    """Something happens to the shard that computes block 5 of draw 3: once, or every time."""

    def __init__(self, happening, folder, once=True):
        super().__init__(noisy_gradient, quadratic().x0, objective=quadratic().objective)
        self.happening, self.marker, self.once, self.driver = (
            happening,
            folder / "pid",
            once,
            os.getpid(),
        )

    def compute(self, request, block, cache):
        due = (request.draw, block.number) == (3, 5) and not (self.once and self.marker.exists())
        if due and os.getpid() != self.driver:
            self.marker.write_text(str(os.getpid()))
            self.happening()
        return super().compute(request, block, cache)


@pytest.mark.parametrize(
    ("happening", "options"),
    [
        (lambda: os._exit(1), {"shards": 1}),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), {"shards": 2}),
        (lambda: time.sleep(1000), {"shards": 1, "block_timeout": 2}),
        (lambda: os.kill(os.getpid(), signal.SIGSTOP), {"shards": 2}),
    ],
    ids=["exits", "is killed", "never answers", "is frozen"],
)
def test_a_lost_shard_changes_nothing_and_does_not_outlive_the_run(happening, options, tmp_path):
    result = rayopt.minimize(Accident(happening, tmp_path), PLAIN, steps=8, **options)
    assert_same(result, rayopt.minimize(quadratic(), PLAIN, steps=8, shards=0))
    assert result.cost.lost > 0
    assert 3 in [fault["draw"] for fault in result.faults]
    pid = int((tmp_path / "pid").read_text())
    eventually(lambda: not (psutil.pid_exists(pid) and alive(psutil.Process(pid))))


@pytest.mark.parametrize(
    ("happening", "options"),
    [
        (lambda: os._exit(1), {"shards": 2}),
        (lambda: time.sleep(1000), {"shards": 1, "block_timeout": 1.5, "retries": 0}),
    ],
    ids=["kills", "hangs"],
)
def test_a_block_that_fells_every_shard_is_named_and_can_be_replayed(happening, options, tmp_path):
    with pytest.raises(
        rayopt.BlockError, match=r"step 3: block 5 \(seed 9, draw 3\).*replay"
    ) as caught:
        rayopt.minimize(
            Accident(happening, tmp_path, once=False), PLAIN, steps=8, seed=9, **options
        )
    assert caught.value.result.steps == 3
    rng = np.random.default_rng(np.random.SeedSequence(9, spawn_key=(3, 5, 0)))
    expected = 2 * noisy_gradient(caught.value.result.x, 4, 2, rng)
    np.testing.assert_array_equal(caught.value.replay().items[0].total[0], expected)


def test_a_slow_shard_gets_less_work(tmp_path):
    def gradient(x, eta, size, rng):
        try:
            os.symlink(str(os.getpid()), tmp_path / "slow")
        except FileExistsError:
            time.sleep(0.03 if os.readlink(tmp_path / "slow") == str(os.getpid()) else 0.003)
        return x

    result = rayopt.minimize(quadratic(gradient), PLAIN, steps=20, blocks=16, shards=2)
    slow, fast = sorted(result.cost.by_shard.values())
    assert fast > 2 * slow


def test_auto_moves_to_ray_only_when_that_pays(monkeypatch):
    def gradient(x, eta, size, rng):
        time.sleep(0.01)
        return noisy_gradient(x, eta, size, rng)

    expected = rayopt.minimize(quadratic(), PLAIN, steps=20)
    assert list(expected.cost.by_shard) == ["local"]
    monkeypatch.setattr("rayopt.sampling.pool.RAY_START", 0.3)
    monkeypatch.setattr("rayopt.sampling.pool.cpu_count", lambda: 2)
    result = rayopt.minimize(quadratic(gradient), PLAIN, steps=20)
    assert_same(result, expected)
    assert {"local", "shard-0"} <= set(result.cost.by_shard)


def wide(gradient=lambda x, eta, size, rng: x + rng.normal(size=x.size)):
    return rayopt.FunctionOracle(gradient, np.ones(20_000))


@pytest.mark.parametrize(
    ("groups", "culprit", "harm"),
    [(0, -1, "kill"), (2, 0, "kill"), (16, -1, "kill"), (0, -1, "stall")],
    ids=["mean", "median of groups", "median", "stalled"],
)
def test_a_node_adds_up_large_sums_and_only_a_lost_shards_are_redone(
    groups, culprit, harm, monkeypatch
):
    import ray

    from rayopt.sampling.ray import summing
    from rayopt.sampling.ray.fleet import Call

    def fetch(held, job, number):
        if len(job.parts) != 16 or (harmed and number == harmed[1]):  # the audit, or a second try
            return real(held, job, number)
        if len(vectors) >= 2 and not harmed and len({m for _, m in held}) > 1:
            member = held[culprit].member
            harmed.extend(
                [member.name, number, sum(len(o.positions) for o, m in held if m is member)]
            )
            harmed.append(job.request.draw)
            if harm == "kill":
                ray.kill(member.actor)
                eventually(lambda: not fleets[0].answers(member))
            else:  # as when it hangs in a later call of the round
                reply = member.actor.__ray_call__.remote(lambda _: time.sleep(100))
                member.call = Call(reply, [0], time.monotonic(), 0, time.monotonic() + 100)
        lost = real(held, job, number)
        # Each of two groups has its collector, which also has what a shard holds of the next.
        vectors.append(sum(min(len(one.output.items), 1 if groups == 2 else 16) for one in held))
        return lost

    def callback(step):
        fleets[:] = [step.sampler.pool.fleet]

    real, vectors, fleets, harmed = summing.fetch, [], [], []
    monkeypatch.setattr(summing, "fetch", fetch)
    median = rayopt.MedianOfMeans(blocks=groups) if groups else None
    options = {"steps": 8, "blocks": 16, "aggregate": median}
    result = rayopt.minimize(wide(), PLAIN, shards=4, callback=callback, **options)
    assert_same(result, rayopt.minimize(wide(), PLAIN, shards=0, **options))
    assert (groups or 1) in vectors
    lost = [f for f in result.faults if f["cause"] == "its sum was lost" and f["draw"] == harmed[3]]
    assert sum(fault["blocks"] for fault in lost if fault["shard"] == harmed[0]) == harmed[2]
    assert sum(fault["blocks"] for fault in lost) < 16


def test_idle_shards_are_a_finding_that_names_the_setting():
    with pytest.warns(rayopt.FindingWarning, match="2 blocks, so 1 of 3 shards .*--blocks"):
        rayopt.minimize(quadratic(), PLAIN, steps=5, blocks=2, shards=3)
    with pytest.warns(rayopt.FindingWarning, match="idle_shards: .*--envs to 3 or more"):
        rayopt.train("FrozenLake-v1", steps=4, envs=2, batch_steps=200, hidden=(4,), shards=3)


def test_a_comparison_is_the_same_on_shards():
    solvers = {name: every_solver()[name] for name in ("BSGD", "ABSG")}
    here, there = (
        rayopt.compare(quadratic(), solvers, max_work=3000, seeds=2, shards=n) for n in (0, 2)
    )
    assert here.table() == there.table()
    assert [trial.cost for trial in here.trials] == [trial.cost for trial in there.trials]


@pytest.mark.parametrize("shared", [None, lambda: 3])
def test_a_job_crosses_the_wire_whole(shared):
    from rayopt.sampling.ray import wire

    x, y = np.arange(3.0), np.ones(3)
    queries = (Query(x, 2), Query(y, 2.5), Query(x, 4))
    request = Request(queries, 10, 1, 7, {"c": np.eye(2)}, True, 2, shared)
    job = wire.unpack_job(wire.pack_job(Job("compute", request, Cut(10, 3), "sum")))
    assert (job.method, job.returns, list(job.parts)) == ("compute", "sum", list(Cut(10, 3)))
    assert [positions for _, positions in job.request.points()] == [[0, 2], [1]]
    np.testing.assert_equal(vars(job.request) | {"shared": 0}, vars(request) | {"shared": 0})
    assert shared is None or job.request.shared() == 3
