"""Real processes over Zenoh, on loopback."""

import contextlib
import itertools
import json
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import graph_scenario

import hcjax
from experiments.baselines.numpy_engine import to_world
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE
from hcjax.teams.processes.launcher import free_addresses
from hcjax.teams.processes.zenoh_transport import open_transport, zenoh_config

pytestmark = pytest.mark.slow

HCJAX = [sys.executable, "-m", "hcjax"]
PATH = [(0, 1), (1, 2)]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
# Generous, since other tests may be using the cores.
SLACK = "--deadline=5"


@pytest.fixture
def start():
    """Starts processes, and ends any that a failing test leaves."""
    with contextlib.ExitStack() as stack:

        def begin(*words, **options):
            process = stack.enter_context(
                subprocess.Popen(list(map(str, words)), **PIPES, **options)
            )
            stack.callback(process.kill)
            return process

        yield begin


def saved(tmp_path, *scenarios):
    hcjax.save_scenarios(file := tmp_path / "scenarios.jsonl", list(scenarios))
    return file


def wait_for(condition, seconds=240):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end
        time.sleep(0.05)
    return found


def teams_of(world, count=3):
    """Returns the world's children, once each is linked to it."""

    def linked():
        assert world.poll() is None, world.stderr.read()
        process = psutil.Process(world.pid)
        links = [one for one in process.net_connections() if one.status == "ESTABLISHED"]
        return len(links) == count and process.children()

    return wait_for(linked)


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def results(world):
    out, errors = world.communicate(timeout=400)
    assert world.returncode == 0, errors
    return [json.loads(line) for line in out.splitlines()]


def test_processes_on_loopback_make_the_batched_moves_and_then_end(start, tmp_path):
    graphs = [(3, PATH), (2, [(0, 1)]), (3, [(0, 2), (1, 2)]), (3, [*PATH, (0, 2)])]
    file = saved(tmp_path, *(graph_scenario(*graph, seed) for seed, graph in enumerate(graphs)))
    world = start(*HCJAX, "run", file, "--team_processes", "--json", SLACK)
    children = teams_of(world)
    for process in (psutil.Process(world.pid), *children):
        sockets = process.net_connections("inet")
        assert sockets and {one.laddr.ip for one in sockets} == {"127.0.0.1"}, process.cmdline()
    batched = hcjax.run_all(file, BEST_FOR_AN_EPISODE)
    for found, wanted, (_, links) in zip(results(world), batched, graphs, strict=True):
        assert found["assignments"] == list(wanted.assignments)
        assert found["episode_cost"] == pytest.approx(wanted.episode_cost, rel=1e-5)
        exchanges = len(hcjax.get_policy("gnn-horizon").stages) + 1
        assert 0 < found["messages"] <= 2 * len(links) * exchanges * wanted.steps
        assert found["bytes"] > found["messages"] and not found["missed"] + found["refused"]
    assert all(map(has_ended, children))


def test_a_killed_team_keeps_its_robots_and_rejoins_and_a_killed_world_ends_all(start, tmp_path):
    scenario = graph_scenario(3, PATH, ignition_rate=0.3, max_steps=60, cost_weight=0.02)
    command = [*HCJAX, "run", saved(tmp_path, scenario), "--team_processes", "--policy=gnn-paper"]
    addresses = [f"--address=t{team}={at}" for team, at in free_addresses(3).items()]
    own = [*HCJAX, "team", command[4], command[6], *addresses, f"--world_pid={os.getpid()}"]
    teams = [start(*own, f"--name=t{team}", "--json") for team in range(3)]
    world = start(*command, *addresses, "--nostart_teams", "--pace=0.5", "--json", SLACK)

    def steps_decided(team):
        return (60 - int(line.split()[0]) for line in team.stderr if "steps left" in line)

    # Steps are counted from the teams' reports, since no process starts or ends at a known speed.
    last = next(step for step in steps_decided(teams[1]) if step >= 2)
    teams[1].kill()
    # It may have answered once more than it reported.
    gone = max([last, *steps_decided(teams[1])]) + 2
    next(step for step in steps_decided(teams[0]) if step >= gone + 8)
    teams[1] = start(*own, "--name=t1", "--json")
    rejoined = next(steps_decided(teams[1]))
    (episode,) = results(world)
    assert [results(team)[0]["team"] for team in teams] == ["t0", "t1", "t2"]
    homes = [{robot.name: robot.team for robot in scenario.robots}, *episode["assignments"]]
    touched = [
        any("t1" in (old[name], new[name]) and old[name] != new[name] for name in old)
        for old, new in itertools.pairwise(homes)
    ]
    assert rejoined > gone and not any(touched[gone:rejoined]) and any(touched[rejoined:])
    assert episode["refused"] == 0 and episode["missed"] > 0
    instance = hcjax.to_instance(scenario)
    for home in homes:
        assignment = np.array([int(home[robot.name][1:]) for robot in scenario.robots])
        assert to_world(instance).loads(assignment)[0].min() >= 1

    world = start(*command, "--pace=1")
    children = teams_of(world)
    children[0].kill()
    words = next(line for line in world.stderr if "rejoins" in line).partition("run: hcjax ")[2]
    again = psutil.Process(start(*HCJAX, *shlex.split(words)).pid)
    world.send_signal(signal.SIGKILL)
    world.wait()
    wait_for(lambda: all(map(has_ended, [*children, again])), seconds=30)


def test_the_testbed_runs_on_team_processes_that_need_no_flax(start, tmp_path):
    for name in ("flax", "optax", "orbax"):
        (tmp_path / f"{name}.py").write_text("raise ImportError('not installed')")
    client = [sys.executable, "-m", "hcjax.cli.testbed", "example:arena", "--json"]
    options = ["--team_processes", "--drop=0.2", "--policy=gnn-paper", "--max_seconds=40"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    (end,) = results(start(*client, *options, f"--out={tmp_path / 'out'}", env=environment))
    assert end["transfers"] and 0 < end["missed"] < end["messages"] and not end["refused"]
    code = (
        "import hcjax; from hcjax.policies.program_lookup import get_program;"
        "get_program('gnn-horizon', hcjax.get_mission('fire'))"
    )
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def test_a_users_tls_configuration_is_passed_through(tmp_path):
    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=tmp_path, check=True, capture_output=True)

    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN="
    openssl(f"{new}authority -keyout authority.key -out authority.pem")
    openssl(
        f"{new}team -keyout team.key -out team.pem -CA authority.pem -CAkey authority.key "
        "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    )
    files = {"root_ca_certificate": "authority.pem"}
    files |= {"listen_certificate": "team.pem", "listen_private_key": "team.key"}
    tls = {key: str(tmp_path / name) for key, name in files.items()}
    file = Path(tmp_path, "zenoh.json")
    file.write_text(json.dumps({"transport": {"link": {"tls": tls}}}))
    address = free_addresses(1)[0].replace("tcp/", "tls/")
    with (
        open_transport(zenoh_config([address], [], str(file)), 0, [1]) as listener,
        open_transport(zenoh_config([], [address], str(file)), 1, [0]) as trusting,
        open_transport(zenoh_config([], [address]), 2, [0]) as without_the_authority,
    ):
        wait_for(lambda: trusting.reaches(0), seconds=30)
        trusting.send(0, b"sealed")
        assert listener.receive(30) == b"sealed"
        assert not without_the_authority.reaches(0)


ECHO = """
import sys
from hcjax.teams.processes.zenoh_transport import open_transport, zenoh_config
with open_transport(zenoh_config([sys.argv[2]], []), int(sys.argv[1]), [2]) as transport:
    while True:
        if message := transport.receive(1):
            transport.send(2, message[:1])
"""


def test_a_stalled_peer_loses_nothing_and_a_hung_one_holds_nobody_up(start):
    addresses, padding = free_addresses(2), bytes(2**20)
    stalling, _ = (start(sys.executable, "-c", ECHO, *peer) for peer in addresses.items())
    with open_transport(zenoh_config([], list(addresses.values())), 2, addresses) as transport:

        def answers(peer, word):
            transport.send(peer, word)
            return word in iter(lambda: transport.receive(0.5), None)

        wait_for(lambda: answers(0, b"a") and answers(1, b"b"))
        # Far more than the sockets hold, while the peer takes none of it.
        stalling.send_signal(signal.SIGSTOP)
        threading.Timer(0.5, stalling.send_signal, [signal.SIGCONT]).start()
        for number in range(40):
            transport.send(0, bytes([number]) + padding)
        for number in range(40):
            assert transport.receive(30) == bytes([number])

        # If each of these waited its turn, the test would never end.
        stalling.send_signal(signal.SIGSTOP)
        for _ in range(1000):
            transport.send(0, padding)
        transport.send(1, b"c")
        assert transport.receive(30) == b"c"
        stalling.send_signal(signal.SIGCONT)
        wait_for(lambda: answers(0, b"d"))
