"""Simulators that fail now and then, leak, or need a number of their own."""

import csv
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import assert_same
from support.hard_envs import Steering
from support.simulators import codes
from support.unsteady import BreaksAt, Outside, Unsteady, WayOut, clean_score, hold, survivors

import rayopt

pytestmark = [pytest.mark.filterwarnings("ignore::rayopt.FindingWarning"), pytest.mark.slow]
anywhere = pytest.mark.parametrize("shards", [0, 2])
on_ray = pytest.mark.usefixtures("shared_ray")


def train(env, shards=0, **options):
    budget = {} if "steps" in options else {"max_work": 60_000}
    return rayopt.train(env, shards=shards, **{"hidden": (16,)} | budget | options)


def finding(result, code="env_failed"):
    (found,) = (one for one in result.findings if one.code == code)
    return found


@on_ray
def test_rare_faults_of_all_kinds_do_little_harm_and_leave_the_same_bits_anywhere():
    env = partial(Unsteady, "nan infinite raises hangs wild far")
    here, there = (
        train(env, n, max_work=30_000, step_timeout=0.25, reward_range=(-2, 0)) for n in (0, 2)
    )
    assert clean_score(here.policy) > -4
    assert 0.5 < here.policy.architecture.scale[0] < 10
    assert {"env_failed", "rewards_clipped"} <= set(codes(here))
    assert finding(here).details["count"] == here.history["failures"][-1] > 15
    assert here.cost.work == here.cost.eta_batch
    assert_same(there, here)
    assert there.findings == here.findings
    np.testing.assert_array_equal(there.evaluation.returns, here.evaluation.returns)


def test_each_failure_is_counted_and_its_copy_is_closed_and_replaced():
    log = []

    class Logged(Unsteady):
        def close(self):
            log.append(self.dead)

    result = train(partial(Logged, "raises", 500), steps=4, eval_episodes=50)
    counts = [one.details["count"] for one in result.findings]
    assert "BrokenPipeError" not in str(result.findings)
    assert 10 < sum(counts) <= sum(log) <= sum(counts) + 10  # only the closing score has a finding


@on_ray
@anywhere
def test_failures_that_follow_from_no_seed_do_not_pass_for_an_env_that_cannot_replay(shards):
    class Counted(Unsteady):
        """It fails at the 150th step of each copy, which falls within the check."""

        steps = 0

        def fault(self):
            self.steps += 1
            return "raises" if self.steps == 150 else None

    result = train(partial(Counted, "", length=10), shards, steps=4, envs=8)
    assert "no_replay" not in codes(result)
    assert finding(result).details["count"] > 20


@on_ray
def test_a_reset_that_fails_is_tried_again_and_is_not_held_against_the_policy():
    env = partial(Unsteady, "reset_raises reset_nan", 40, length=10)
    here, there = (train(env, shards, steps=3) for shards in (0, 2))
    assert_same(there, here)
    assert (finding(here).details["actions"], here.evaluation.failed) == ([], 0)


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ("infinite", "a reward of NaN or infinity"),
        ("hangs", "no answer in 0.1 s"),
        ("reset_hangs", "no answer in 0.1 s"),
        ("spins", "no answer in 0.1 s"),
        ("exits", "sys.exit(3)"),
    ],
)
def test_the_finding_names_each_kind_of_failure(fault, named):
    env = partial(Unsteady, fault, 60 if fault == "reset_hangs" else 2000)
    found = finding(train(env, steps=1, step_timeout=0.1, eval_episodes=1))
    assert named in found.message
    assert ("unsteady.py" in str(found)) == (fault != "infinite")


def test_a_run_in_another_thread_gives_up_a_call_too():
    results, env = [], partial(Unsteady, "spins", 2000)
    thread = threading.Thread(target=lambda: results.append(train(env, steps=1, step_timeout=0.1)))
    thread.start()
    thread.join()
    assert "TimeoutError" in finding(results[0]).message


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
def test_a_vector_env_is_remade_whole(mode):
    class Lane(Unsteady):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=int(self.np_random.integers(99999)) if seed is None else seed)

    def make():
        return gym.vector.SyncVectorEnv([partial(Lane, "nan raises")] * 4, autoreset_mode=mode)

    result = train(make, max_work=16_000)
    assert clean_score(result.policy) > -10  # from -25
    with pytest.raises((ConnectionResetError, rayopt.NonFiniteError)):
        rayopt.replay(finding(result), env=make)


def test_the_finding_gives_what_reproduces_the_failure_and_survives_a_resume(cli):
    flags = ["--env-arg", "faults=raises", "--env-arg", "length=300", "--shards", 0, "--hidden", 8]
    cli("train", "support.unsteady:Unsteady", *flags, "--steps", 2, "--out", "run")
    printed = cli("resume", "run", "--steps", 5, "--shards", 0)
    cli("train", "support.unsteady:Unsteady", *flags, "--steps", 5, "--out", "whole")
    found, whole = (finding(rayopt.load_result(name)) for name in ("run", "whole"))
    assert found.details == whole.details
    assert "rayopt replay" in found.remedy
    assert 'raise ConnectionResetError("the simulator went away")' in printed
    assert "raise ConnectionResetError(&quot;" in rayopt.report("run").read_text()
    assert found.details in [one.get("details") for one in _summary("run")["findings"]]

    env, (*before, last) = Unsteady("raises", length=300), found.details["actions"]
    env.reset(seed=found.details["seed"])
    for action in before:
        env.step(action)
    with pytest.raises(ConnectionResetError):
        env.step(last)
    with pytest.raises(ConnectionResetError):
        cli("replay", "run")
    mended = cli("replay", "run", "--env", "support.hard_envs:Steering")
    assert f"did not fail in {len(before) + 1} steps" in mended


def _summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@on_ray
@pytest.mark.parametrize(
    ("how", "error", "shards"),
    [("nan", rayopt.NonFiniteError, 0), ("raises", KeyError, 0), ("raises", KeyError, 2)],
)
def test_an_env_that_fails_in_every_episode_stops_the_run_early(how, error, shards, tmp_path):
    env = partial(BreaksAt, 30, how)
    with pytest.raises(error, match="counts as broken.*at step 30 after reset") as raised:
        train(env, shards, out=tmp_path, max_failure_rate=0.5)
    assert raised.value.result.cost.work <= 4096
    with pytest.raises(error):
        rayopt.replay(tmp_path, env=env)


def test_the_rate_at_which_rare_becomes_broken_can_be_set(tmp_path):
    run = partial(train, partial(Unsteady, "raises", 500), steps=3)  # a tenth of the episodes
    for rate in (0, 0.02):
        with pytest.raises(ConnectionResetError):
            run(max_failure_rate=rate, out=tmp_path / str(rate))
    resumed = run(max_failure_rate=0.25, out=tmp_path / "0.02", resume=True)
    assert resumed.x.tobytes() == run().x.tobytes()
    with pytest.raises(rayopt.SettingsError, match="0 to 1"):
        run(max_failure_rate=5)


def test_long_episodes_may_all_fail_if_failures_are_far_apart():
    result = train(partial(Unsteady, "nan", 2000, length=35_040), max_work=12_000)
    assert (result.evaluation.failed, result.evaluation.mean < 0) == (3, True)


@pytest.mark.parametrize("for_good", [False, True])
def test_a_server_may_restart_but_not_stay_away(for_good, monkeypatch):
    monkeypatch.setattr("rayopt.rl.envs.tiles._PAUSES", [0] * 11)
    server = {"era": 0, "refusals": 0}

    class Client(Steering):
        def __init__(self):
            super().__init__()
            self.era, server["refusals"] = server["era"], server["refusals"] - 1
            if server["refusals"] >= 0:
                raise ConnectionRefusedError

        def step(self, action):
            if self.era != server["era"]:
                raise ConnectionResetError
            return super().step(action)

    def restart(step):
        if step.index == 1:
            server.update(era=1, refusals=np.inf if for_good else 3)

    if for_good:
        with pytest.raises(ConnectionRefusedError, match="no new copy could start"):
            train(Client, steps=4, callback=restart)
    else:
        assert finding(train(Client, steps=4, callback=restart)).details["count"] == 32


def test_a_failure_is_no_way_out_of_penalties_in_training_or_in_the_score():
    result = train(WayOut, max_work=20_000)
    rates = np.diff(result.history["failures"], prepend=0) / np.diff([0, *result.history["work"]])
    assert rates[-1] < rates[0] / 3
    assert (result.evaluation.failed, result.evaluation.mean > -20.6) == (0, True)

    oracle = rayopt.PolicyGradient(WayOut, hidden=(), learn_deviation=False)
    steady, fleeing = (oracle.evaluate([0, push], episodes=20) for push in (0, 0.5))
    assert steady.failed == 0 < fleeing.failed < 20
    assert fleeing.mean < steady.mean
    assert "failed_in_score" in codes(fleeing)


def test_failures_in_scoring_are_warned_of_once_and_not_at_each_check():
    with pytest.warns(rayopt.FindingWarning) as caught:
        result = train(partial(Unsteady, "raises", every=100), max_work=30_000)
    assert np.isfinite(result.history["score"]).sum() > 1
    warned = [str(one.message) for one in caught if "failed_in_score" in str(one.message)]
    assert len(warned) == 1
    assert finding(result, "failed_in_score").message in warned[0]


class Crashing(Steering):
    """It ends its shard: after so many steps in that process, or in some episodes."""

    steps = 0

    def __init__(self, driver, after=np.inf, doomed=0.0):
        super().__init__()
        self.driver, self.after, self.doomed = driver, after, doomed

    def step(self, action):
        vars(os)["_steps"] = steps = vars(os).get("_steps", 0) + 1
        if os.getpid() != self.driver and (steps > self.after or self.place == self.doomed):
            os._exit(1)
        return super().step(action)


@on_ray
def test_a_process_that_exits_as_from_a_leak_leaves_the_same_bits():
    env = partial(Crashing, os.getpid(), after=4000)
    there = train(env, 2, max_work=9000)
    assert there.faults
    assert_same(there, train(env, max_work=9000))


@on_ray
def test_an_episode_that_ends_every_shard_is_left_out():
    starts = []

    class Seen(Steering):
        def reset(self, **arguments):
            answer = super().reset(**arguments)
            starts.append(self.place)
            return answer

    options = {"envs": 4, "batch_steps": 800, "steps": 3, "eval_episodes": 3}
    train(Seen, **options | {"steps": 1})
    result = train(partial(Crashing, os.getpid(), doomed=starts[-5]), 2, retries=0, **options)
    assert "killed or hung its shard" in finding(result).message
    assert result.cost.work == 2400 - 200


@on_ray
@anywhere
def test_a_leaking_copy_is_renewed_in_time_and_the_bits_stay(shards):
    class Leaky(Steering):
        steps = 0

        def step(self, action):
            self.steps += 1
            if self.steps > 300:
                raise MemoryError
            return super().step(action)

    renewed = train(Leaky, shards, steps=4, renew_envs=200, max_failure_rate=0)
    assert renewed.x.tobytes() == train(Steering, steps=4).x.tobytes()


@on_ray
@anywhere
def test_copies_have_numbers_of_their_own_and_leave_no_process_behind(shards, tmp_path):
    env = partial(Outside, folder=tmp_path, faults="raises hangs", every=1500)
    result = train(env, shards, steps=4, envs=6, batch_steps=1200, step_timeout=0.3)
    assert finding(result).details["count"] > 2
    assert "BlockingIOError" not in str(result.findings)
    assert len(list(tmp_path.glob("index-*"))) <= 6 + 2 * 16
    assert survivors(tmp_path) == []


@on_ray
def test_a_killed_shard_leaves_no_process_behind_and_its_numbers_are_used_again(tmp_path):
    def kill_a_shard(step):
        if step.index == 1:
            launcher = (tmp_path / "pids").read_text().split()[-2]
            shard = Path(f"/proc/{launcher}/stat").read_text().split()[3]
            os.kill(int(shard), signal.SIGKILL)

    env = partial(Outside, folder=tmp_path)
    result = train(env, 2, steps=4, max_envs=2, batch_steps=400, callback=kill_a_shard)
    assert (len(result.faults) > 0, result.findings, survivors(tmp_path)) == (True, [], [])
    assert len(list(tmp_path.glob("index-*"))) <= 4


def test_a_simulator_from_the_fork_server_is_ended_with_its_copy():
    started = []

    class Forked(Unsteady):
        def __init__(self):
            super().__init__("raises", 100, length=10)
            context = multiprocessing.get_context("forkserver")
            self.simulator = context.Process(target=time.sleep, args=(3000,), daemon=True)
            self.simulator.start()
            started.append(self.simulator)

        def close(self):
            if not self.dead:
                self.simulator.kill()

    assert finding(train(Forked, steps=1, max_envs=2, batch_steps=300)).details["count"] > 0
    for simulator in started:
        simulator.join(1)
    assert not any(simulator.is_alive() for simulator in started)


def test_ctrl_c_during_a_hang_leaves_no_process_behind(tmp_path):
    class Stuck(Outside):
        stuck = False

        def hang(self):
            if Stuck.stuck:
                threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
                Outside.hang(self)

        def close(self):
            self.dead = False
            if not Stuck.stuck:
                super().close()

    env = partial(Stuck, folder=tmp_path, faults="hangs", every=10)
    result = train(env, envs=1, batch_steps=99, callback=lambda _: setattr(Stuck, "stuck", True))
    assert (result.status, survivors(tmp_path)) == ("interrupted", [])


def test_a_killed_driver_leaves_no_process_behind(tmp_path):
    code = f"""if True:
        import os, rayopt, support.unsteady
        rayopt.train(support.unsteady.Outside, env_kwargs={{"folder": {str(tmp_path)!r}}}, envs=2,
                     shards=0, callback=lambda step: os.kill(os.getpid(), 9))"""
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=False)
    assert (done.returncode, survivors(tmp_path)) == (-9, [])


def test_an_index_is_given_only_where_it_is_required(tmp_path):
    given = []

    def make(index):
        given.append(index)
        env = Steering()
        env.close = hold(tmp_path, index).close
        return env

    def by_place(index, /):
        return make(index)

    gym.register("Numbered-v0", entry_point=make)
    for env in (make, by_place, "Numbered-v0"):
        given.clear()
        assert train(env, steps=1, envs=3, max_envs=3).findings == []
        assert set(given) == {0, 1, 2}
    del gym.registry["Numbered-v0"]
    assert train(lambda index=None: Steering(length=index or 7), steps=1).evaluation.horizon == 7


class Reporting(Steering):
    def __init__(self, extra=()):
        super().__init__()
        self.info = {"distance": 0.3, "costs": {"fuel": 2.0}, "label": "text", "map": np.ones(3)}
        self.info |= dict.fromkeys(extra, 1)

    def step(self, action):
        *answer, _ = super().step(action)
        self.info["costs"]["time"], self.info["gap"] = self.time, np.nan if self.time % 2 else 4
        return *answer, self.info | ({"lap": np.array([7])} if self.time == 50 else {})


@on_ray
@anywhere
def test_the_numbers_in_info_reach_the_history_tensorboard_and_the_report(shards, tmp_path):
    odd = '=1+1, "<b>$x_$\n'
    result = train(partial(Reporting, [odd]), shards, steps=2, out=tmp_path, tensorboard=not shards)
    with (tmp_path / "history.csv").open() as file:
        last = {name: value for name, value in [*csv.DictReader(file)][-1].items() if "/" in name}
    names = {"distance": 0.3, "costs/fuel": 2, "costs/time": 25.5, "gap": 4, "lap": 7}
    wanted = {
        f"info/{name}": value for name, value in (names | {odd.replace("\n", " "): 1}).items()
    }
    assert {name: float(value) for name, value in last.items()} == pytest.approx(wanted, rel=0.02)
    assert result.findings == []
    if not shards:
        page = rayopt.report(tmp_path).read_text()
        assert (">costs/fuel<" in page, "<b>" in page, "&lt;b&gt;" in page) == (
            True,
            False,
            True,
        )
        assert b"info/costs/fuel" in next((tmp_path / "tensorboard").iterdir()).read_bytes()


def test_the_count_of_those_numbers_is_capped_and_a_vector_env_has_them_too():
    many = train(partial(Reporting, range(500)), steps=1)
    assert (sum("info/" in name for name in many.history), codes(many)) == (32, ["many_infos"])
    lanes = train(lambda: gym.vector.SyncVectorEnv([Reporting] * 4), steps=1).history
    assert (lanes["info/costs/fuel"][0], lanes["info/gap"][0]) == (2, 4)


@on_ray
@anywhere
def test_a_small_budget_is_kept_with_the_checks_included(shards):
    cost = train(Steering, shards, max_work=6000).cost
    assert cost.work + cost.setup + cost.evaluation <= 9000


@on_ray
@anywhere
def test_an_env_that_is_slow_to_make_is_not_made_again_for_each_score(shards, tmp_path):
    def make():
        with (tmp_path / "made").open("a") as file:
            file.write(".")
        return Steering()

    result = train(make, shards, max_envs=4, max_work=30_000)
    assert np.isfinite(result.history["score"]).sum() >= 2
    assert len((tmp_path / "made").read_text()) <= 4 + 4 * max(shards, 1)  # 4 are the check's


@pytest.mark.ray
def test_a_long_tmpdir_and_one_allowed_core_will_do(tmp_path):
    (folder := tmp_path / ("long" * 40)).mkdir()
    code = """if True:
        import os, rayopt, support.hard_envs
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        for shards in ("auto", 2):
            run = rayopt.train(support.hard_envs.Steering, steps=2, batch_steps=256, shards=shards)
            print(len(run.cost.by_shard), run.x.sum())"""
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"TMPDIR": str(folder)}}
    auto, two = subprocess.check_output([sys.executable, "-c", code], **options).splitlines()
    assert (auto.split()[0], auto.split()[1]) == (b"1", two.split()[1])
