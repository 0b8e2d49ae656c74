"""The Ray that rayopt starts by itself. Each test needs a process with no Ray in it."""

import json
import os
import signal
import socket
import socketserver
import subprocess
import threading
import urllib.request

import psutil
import pytest
from support import alive, eventually, quadratic, run, script

import rayopt

pytestmark = pytest.mark.ray

PROGRAM = """
import json, os, signal, time
import psutil
import ray  # before rayopt, so that Ray has already read its settings
import rayopt, gymnasium as gym; from support import envs

class Mine(envs.Toy):
    def step(self, action):
        with open("shard-home", "w") as file:
            file.write(os.path.expanduser("~"))
        return super().step(action)

gym.register("Mine-v0", entry_point=Mine, max_episode_steps=3)
seen = {}

def look(step):
    from ray._raylet import AuthenticationMode, get_authentication_mode

    time.sleep(3)  # anything that Ray would send at start-up has its chance
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [c for p in family if p.status() != "zombie" for c in p.net_connections("inet")]
    seen.update(
        pids=[p.pid for p in family[1:]],
        addresses=sorted({end.ip for c in sockets for end in (c.laddr, c.raddr) if end}),
        token=get_authentication_mode() == AuthenticationMode.TOKEN,
        environment=dict(os.environ) == before,
    )

oracle, solver = rayopt.PolicyGradient("Mine-v0"), rayopt.BSGD(step_size=0.1, batch_size=64, eta=5)
minimize, before = rayopt.minimize, dict(os.environ)
result = minimize(oracle, solver, steps=1, shards=3, callback=look)
seen.update(
    work=result.cost.work,
    stopped=not ray.is_initialized(),
    restored=dict(os.environ) == before and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL,
)
# A second private Ray, with a new token, works in the same process.
assert minimize(oracle, solver, steps=1, shards=1).x.tobytes() == result.x.tobytes()
print(json.dumps(seen))
"""


@pytest.fixture
def proxy():
    """A mock proxy on loopback. It records each request, and forwards nothing."""
    requests = []

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            requests.append(self.rfile.readline())
            self.wfile.write(b"HTTP/1.0 204 No Content\r\n\r\n")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_address[1]}"
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).close()
        assert requests.pop().startswith(b"GET")
        yield url, requests
        server.shutdown()


def test_it_stays_on_loopback_and_leaves_no_trace(tmp_path, proxy, monkeypatch):
    (url, requests), home = proxy, tmp_path / "home"
    home.mkdir()
    for name in [name for name in os.environ if name.startswith("RAY_")]:
        monkeypatch.delenv(name)
    proxies = dict.fromkeys(["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"], url)
    env = proxies | {"no_proxy": "", "NO_PROXY": "", "HOME": str(home)}
    seen = json.loads(run(script(tmp_path, PROGRAM), tmp_path, env).splitlines()[-1])
    assert requests == []
    assert set(seen.pop("addresses")) <= {"127.0.0.1", "::ffff:127.0.0.1"}
    pids = seen.pop("pids")
    assert seen == {
        "token": True,
        "environment": True,
        "work": 192,
        "stopped": True,
        "restored": True,
    }
    assert list(home.iterdir()) == []
    assert (tmp_path / "shard-home").read_text() == str(home)
    assert len(pids) >= 5
    eventually(
        lambda: not any(psutil.pid_exists(pid) and alive(psutil.Process(pid)) for pid in pids)
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_a_driver_that_is_ended(tmp_path, number):
    source = """
    import pathlib, rayopt, support
    solver = rayopt.BSGD(step_size=0.1, batch_size=8, eta=1)
    touch = lambda step: pathlib.Path("running").touch()
    print(rayopt.minimize(support.quadratic(), solver, shards=2, callback=touch).status)
    """
    with subprocess.Popen(
        script(tmp_path, source), cwd=tmp_path, stdout=subprocess.PIPE, text=True
    ) as driver:
        try:
            eventually((tmp_path / "running").exists, 120)
            family = psutil.Process(driver.pid).children(recursive=True)
        finally:
            driver.send_signal(number)
        assert driver.communicate()[0] == ("interrupted\n" if number == signal.SIGTERM else "")
    eventually(lambda: not any(map(alive, family)), 30)


def test_bad_addresses_and_too_many_shards_fail_at_once():
    solver = rayopt.BSGD(step_size=0.1, batch_size=8, eta=1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        closed = f"127.0.0.1:{unused.getsockname()[1]}"
        for options, message in [
            ({"address": closed}, f"cluster at {closed}"),
            ({"address": f"ray://{closed}"}, "ray job submit"),
            ({"shards": 10_000}, r"10000 shards .* \d+ CPUs"),
        ]:
            with pytest.raises(rayopt.RayoptError, match=message):
                rayopt.minimize(quadratic(), solver, steps=1, **options)
