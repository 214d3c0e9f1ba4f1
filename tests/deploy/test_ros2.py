"""The client and the stand-in fleet, as processes on real ROS 2. `make test-ros2` runs these."""

import contextlib
import json
import math
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from hcjax import InputError
from hcjax.deploy.client import read_log
from hcjax.deploy.lab_files import Wiring
from hcjax.deploy.onboard import stopping
from hcjax.deploy.onboard.arena import ROBOTARIUM
from hcjax.deploy.onboard.watchdog import PoseError, Watchdog
from hcjax.deploy.ros2.nodes import _LOOPBACK, FLEET_NODE, Session, topics_for
from hcjax.deploy.ros2.ros_backend import RosBackend

pytestmark = pytest.mark.ros2

ROBOTS = [f"{kind}{n}" for kind in "sf" for n in range(1, 7)]
# Robots of three times the Robotarium's size and nine times its speed, so that a run is short.
LAB = """
floor: [10, 6]
period: 0.04
robot: {radius: 0.17, top_speed: 1.8}
tracker: {noise: 0.005}
ros2: {pose_topic: "/mocap/{robot}/pose", command_type: TwistStamped}
"""


@pytest.fixture(autouse=True)
def only_loopback(tmp_path, monkeypatch):
    # Namespaces are born with tunnel devices, which have no routes.
    routes = (
        Path("/proc/net/route").read_text().splitlines()[1:] if sys.platform == "linux" else [1]
    )
    if routes:
        pytest.skip(f"Run `make test-ros2`. This network has {socket.if_nameindex()}.")
    monkeypatch.chdir(tmp_path)
    Path("lab.yaml").write_text(LAB)


@pytest.fixture
def start():
    """Starts commands on the arena example, and ends whichever are left."""
    with contextlib.ExitStack() as stack:

        def call(*words):
            common = ["example:arena", "--lab=lab.yaml", "--fit", "--json"]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            process = subprocess.Popen([sys.executable, "-m", *words, *common], **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield call


def start_both(start, *fleet_flags):
    fleet = start("hcjax", "fleet", *fleet_flags)
    return fleet, start("hcjax.cli.testbed", "--backend=ros2", "--out=run")


def finish(process, status):
    output, errors = process.communicate(timeout=400)
    assert process.returncode == status, errors
    return json.loads(output)


class Listener:
    """Hears the commands, as a witness that is neither the client nor the fleet."""

    def __init__(self, kind="TwistStamped", robots=ROBOTS, pose_type="PoseStamped"):
        wiring = Wiring(command_type=kind, pose_type=pose_type)
        self.session, self.last, self.drove = Session("witness", wiring, 0.01), {}, False
        for robot in robots:

            def take(message, robot=robot):
                twist = getattr(message, "twist", message)
                self.last[robot] = twist.linear.x, twist.angular.z
                # Remembered, since one `collect` may hear the robots both start and stop.
                self.drove |= sum(abs(speed) > 0.1 for speed, _ in self.last.values()) > 2

            self.session.subscribe(self.session.command_type, f"/{robot}/cmd_vel", take)

    def until(self, done):
        deadline = time.monotonic() + 300
        while not done():
            assert time.monotonic() < deadline
            self.session.collect()
            self.session.wait_out_period()
        self.session.collect()


@pytest.fixture
def witness():
    listener = Listener()
    yield listener
    listener.session.close()


def bound_addresses():
    sockets = Path("/proc/net/udp").read_text().splitlines()[1:]
    return {line.split()[1].partition(":")[0] for line in sockets}


def test_stand_ins_stay_on_loopback_with_a_real_labs_file(start, monkeypatch):
    for variable in _LOOPBACK:  # Earlier tests' nodes have set them.
        monkeypatch.delenv(variable, raising=False)
    Path("lab.yaml").write_text(LAB.replace("ros2: {", "ros2: {network: open, "))
    assert any("ready" in line for line in start("hcjax", "fleet").stderr)
    assert bound_addresses() == {"0100007F"}


def test_the_arena_example_ends_with_every_fire_out_and_no_collision(start):
    fleet, client = start_both(start)
    assert any("ready" in line for line in fleet.stderr)
    assert bound_addresses() == {"0100007F"}
    ending = finish(client, 0)
    assert (ending["outcome"], ending["timeouts"]) == ("extinguished", 0)
    assert ending["transfers"] > 0
    fleet.terminate()
    no_errors = {"collision": 0, "boundary": 0, "actuator": 0}
    assert finish(fleet, 0) == {"errors": no_errors, "left_moving": 0}


def test_robots_with_only_odometry_are_where_the_client_thinks(start):
    marks = {name: [n % 6 * 1.5 - 4, n // 6 * 2 - 1, n / 2] for n, name in enumerate(ROBOTS)}
    wiring = {"pose_type": "Odometry", "command_type": "TwistStamped", "start": marks}
    Path("lab.yaml").write_text(f"{LAB.partition('tracker')[0]}ros2: {json.dumps(wiring)}")
    fleet = start("hcjax", "fleet")
    ending = finish(start("hcjax.cli.testbed", "--backend=ros2", "--out=run", "--max_seconds=6"), 0)
    seen = np.array([x["poses"] for x in read_log(Path("run/log.jsonl")) if "poses" in x])
    names = json.loads(Path("run/log.jsonl").read_text().partition("\n")[0])["robots"]
    np.testing.assert_allclose(seen[0, :, :2], [marks[name][:2] for name in names], atol=1e-3)
    assert np.linalg.norm((seen[-1] - seen[0])[:, :2], axis=1).mean() > 0.5
    fleet.terminate()
    assert not any((finish(fleet, 0)["errors"] | ending["errors"]).values())


@pytest.mark.parametrize(
    ("fault", "status", "cause"),
    [
        ("lose one", 1, "The pose of 'f2' is stale"),
        ("kill the fleet", 1, "The poses are stale"),
        (signal.SIGINT, 130, ""),
    ],
)
def test_a_fault_ends_with_zero_commands_and_its_cause_in_the_log(
    start, witness, fault, status, cause
):
    lose = ["--lose=f2", "--lose_after=3"] * (fault == "lose one")
    fleet, client = start_both(start, *lose)
    witness.until(lambda: witness.drove or client.poll() is not None)
    assert witness.drove, client.stderr.read()
    if fault == "kill the fleet":
        fleet.kill()
    elif fault != "lose one":
        client.send_signal(fault)
    witness.until(lambda: client.poll() is not None)
    finish(client, status)
    assert witness.last == dict.fromkeys(ROBOTS, (0, 0))
    ending = read_log(Path("run/log.jsonl"))[-1]
    unseen = {"lose one": ["f2"], "kill the fleet": ROBOTS}.get(fault, [])
    assert (ending["stopped"], set(ending["may_be_moving"])) == (not unseen, set(unseen))
    assert cause in ending.get("cause", "")
    assert ending["outcome"] == ("fault" if cause else "interrupted")


@pytest.fixture
def tracked(monkeypatch):
    """Makes a back end for robots a and b, while a thread publishes the given poses."""
    monkeypatch.setattr(stopping, "GIVE_UP_AFTER", 2)
    stop = threading.Event()
    with contextlib.ExitStack() as stack:

        def call(poses, kind="Twist", reliable=False, wait=20, **more):
            wiring = Wiring(wait=wait, **more)
            listener = Listener(kind, "ab", wiring.pose_type)
            session, topic = listener.session, "odom" if "start" in more else "pose"
            publishers = {
                x: session.publisher(session.pose_type, f"/{x}/{topic}", reliable) for x in poses
            }

            def publish():
                for robot, (x, y, heading) in list(poses.items()):
                    message = session.pose_type()
                    # Its clock is years ahead.
                    message.header.stamp.sec = 2**31 - 1
                    pose = message.pose.pose if "start" in more else message.pose
                    place, turn = pose.position, pose.orientation
                    place.x, place.y = x, y
                    if heading == "hidden":  # As Vicon's driver sends it.
                        turn.z, turn.w = 0.5, 0.0
                    else:
                        turn.z, turn.w = math.sin(heading / 2), math.cos(heading / 2)
                    publishers[robot].publish(message)
                return stop.is_set()

            thread = threading.Thread(target=listener.until, args=(publish,))
            thread.start()
            for step in (session.close, thread.join, stop.set):
                stack.callback(step)
            backend = RosBackend(ROBOTARIUM, wiring, topics_for(wiring, "ab"))
            stack.callback(backend.close)
            return backend, listener

        yield call


@pytest.mark.parametrize("reliable", [False, True])
def test_poses_and_commands_pass_whatever_the_stamps_say(tracked, reliable):
    poses = {"a": (0.5, -0.25, 2.5), "b": (-1.0, 0.5, -1.0)}
    backend, listener = tracked(poses, reliable=reliable)
    time.sleep(0.8)  # A slow decision must not look like a lost tracker.
    found, ages = backend.read()
    np.testing.assert_allclose(found, list(poses.values()))
    assert (ages >= 0).all() and (ages < 0.5).all()
    del poses["b"]
    for _ in range(25):
        backend.send(np.array([[0.1, 0.5], [0, -1]]))
        ages = backend.read()[1]
    assert listener.last == {"a": (0.1, 0.5), "b": (0, -1)}
    assert ages[0] < 0.5 < ages[1]


def next_poses(backend):
    """Returns the first reading that differs from the present one."""
    before = backend._poses.copy()
    for _ in range(1000):
        backend.send(np.zeros((2, 2)))
        if not np.array_equal(found := backend.read()[0], before):
            return found
    pytest.fail("No pose changed.")


@pytest.fixture
def publish_too():
    """Has a further node of this name publish on a topic."""
    with contextlib.ExitStack() as stack:

        def call(name, topic):
            stack.callback((session := Session(name, Wiring(), 0.01)).close)
            session.publisher(
                session.pose_type if "pose" in topic else session.command_type, topic, False
            )

        yield call


APART = {"a": (0.5, 0.0, 0.0), "b": (-0.5, 0.0, 0.0)}


@pytest.mark.parametrize(
    ("node", "topic", "cause"),
    [
        (FLEET_NODE, "/b/pose", r"/b/pose has 2 publishers \(hcjax_fleet, witness\)"),
        ("hcjax_testbed", "/a/cmd_vel", "Another hcjax-testbed"),
    ],
)
def test_a_second_tracker_or_client_is_refused(tracked, publish_too, node, topic, cause):
    publish_too(node, topic)
    with pytest.raises(InputError, match=cause):
        tracked(APART)


def test_a_second_tracker_that_comes_later_is_a_fault(tracked, publish_too):
    backend, _ = tracked(APART)
    publish_too("other", "/a/pose")
    with pytest.raises(PoseError, match="/a/pose has 2 publishers"):
        next_poses(backend)


def test_real_robots_are_not_driven_by_the_poses_of_stand_ins(tracked, publish_too):
    publish_too(FLEET_NODE, "/a/pose")
    with contextlib.closing(Listener("Twist", "a").session), pytest.raises(InputError) as refusal:
        tracked({"b": APART["b"]}, network="open")
    assert "'a' comes from `hcjax fleet`" in str(refusal.value)


def test_a_robot_that_vicon_cannot_see_is_lost(tracked):
    poses = {"a": (0.5, -0.25, 2.5), "b": (0.1, 0.1, -1.0)}
    backend, _ = tracked(poses)
    poses["b"] = (0.0, 0.0, "hidden")
    with pytest.raises(PoseError, match="The pose of 'b' is lost"):
        Watchdog(ROBOTARIUM, ["a", "b"]).check(next_poses(backend), 0)


def test_odometry_counts_from_the_start_whatever_it_first_reads(tracked):
    poses = {"a": (0.0, 0.0, 0.0), "b": (7.0, 3.0, math.pi / 2)}
    start = {"a": [-1, 0.5, math.pi / 2], "b": [1, 0, 0]}
    backend, listener = tracked(
        poses, "TwistStamped", pose_type="Odometry", command_type="TwistStamped", start=start
    )
    np.testing.assert_allclose(backend.read()[0], list(start.values()), atol=1e-12)
    poses["a"] = (0.2, 0.1, 0.5)
    np.testing.assert_allclose(next_poses(backend)[0], [-1.1, 0.7, math.pi / 2 + 0.5])
    poses["b"] = (7.0, 3.25, math.pi / 2)
    np.testing.assert_allclose(next_poses(backend)[1], [1.25, 0, 0], atol=1e-12)
    assert listener.last == {"a": (0, 0), "b": (0, 0)}


@pytest.mark.parametrize(
    ("poses", "kind", "cause"),
    [
        ({"a": (0.0, 0.0, 0)}, "Twist", r"1 of 2 robots.*\n  'b': no PoseStamped on /b/pose\.\n"),
        ({"a": (1.0, 0.0, 0), "b": (0.0, 0.0, "hidden")}, "Twist", "'b': no valid pose"),
        ({"a": (0.0, 0.0, 0), "b": (1.0, 0.0, 0)}, "TwistStamped", "Other nodes use TwistStamped"),
        (
            {"a": (0.0, 0.0, 0), "b": (950.0, 0.0, 0)},
            "Twist",
            r"'b' is at \(950, 0\), off the floor",
        ),
        ({"a": (0.0, 0.0, 0), "b": (0.0, 0.0, 0)}, "Twist", "'a' and 'b' touch"),
    ],
)
def test_it_names_the_robots_that_are_not_ready(tracked, poses, kind, cause):
    with pytest.raises(InputError, match=cause):
        tracked(poses, kind, wait=3)
