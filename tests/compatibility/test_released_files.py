"""What a release stored opens whole. Add to these tests, and never loosen them."""

import csv
import hashlib
import json
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pyarrow.parquet
import pytest
from released import (
    RELEASE_1,
    RELEASE_2,
    RELEASE_3,
    RELEASES,
    STORED,
    copy_samples,
    json_lines,
    run_trials_here,
)

import hcjax
from hcjax.cli import testbed
from hcjax.cli.main import main
from hcjax.core.trees import take
from hcjax.deploy import client
from hcjax.deploy.lab_files import load_lab
from hcjax.deploy.plain_model import PlainModel
from hcjax.io.storage import read_json
from hcjax.policies.export_files import Size, read_export
from hcjax.policies.policy_files import read_policy
from hcjax.policies.policy_lookup import locate
from hcjax.policies.policy_table import POLICIES, SHIPPED
from hcjax.policies.program_lookup import get_program
from hcjax.scenarios.scenario_files import to_mapping
from hcjax.teams.processes import wire
from hcjax.teams.processes.member import Compiler, Member
from hcjax.teams.processes.roster import make_roster
from hcjax.training import datasets

pytestmark = pytest.mark.filterwarnings("error:.*has changed")

RESCUE = "--mission=released_rescue:Rescue"
RIVALS = f"{RESCUE} --network=released_mine:Rivals"
FUNCTIONS = "--policy=released_mine:to_the_largest,released_mine:one_at_a_time"
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
in_release_2 = pytest.mark.parametrize("release", [RELEASE_2], ids=lambda path: path.name)
in_release_3 = pytest.mark.parametrize("release", [RELEASE_3], ids=lambda path: path.name)
EDITIONS = {RELEASE_2: 2, RELEASE_3: 4}


def recorded(file, label, keep=lambda case: True):
    """Runs a test on each line of this file, in every folder that has it."""
    cases = [
        pytest.param(
            path.parent,
            case,
            id=f"{path.parent.name}-{case[label]}",
            marks=[pytest.mark.optimised] * (file == "decisions.jsonl" and case[label] in SHIPPED),
        )
        for path in sorted(RELEASE_1.parent.glob(f"*/{file}"))
        for case in json_lines(path)
        if keep(case)
    ]
    return pytest.mark.parametrize(("release", "case"), cases)


@pytest.fixture
def stored(release, tmp_path, in_folder):
    """A copy of a release's samples, as the working folder."""
    in_folder(folder := copy_samples(release, tmp_path))
    return folder


def assert_holds(now, released):
    """Every released key is there, with its value. There may be more keys."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(now[key], value)
    elif isinstance(released, list):
        for pair in zip(now, released, strict=True):
            assert_holds(*pair)
    elif isinstance(released, float):
        assert now == pytest.approx(released, rel=1e-3)
    else:
        assert now == released


@pytest.mark.slow
@recorded("outputs.jsonl", "command")
def test_commands_print_what_they_did(case, stored, capsys):
    name, *arguments = [*case["command"].split(), "--json"]
    assert (testbed.main(arguments) if name == "testbed" else main([name, *arguments])) == 0
    assert_holds(list(map(json.loads, capsys.readouterr().out.splitlines())), case["prints"])
    if name == "testbed":
        released = json.loads((RELEASE_3 / "log_keys.json").read_text())
        records = map(json.loads, (stored / "testbed" / "log.jsonl").read_text().splitlines())
        now = {record.get("event", "header"): record for record in records}
        for event, keys in released.items():
            assert set(keys) <= set(now[event])


def skip_if_changed_on_purpose(name, release):
    if name in POLICIES and max(POLICIES[name].changed_in, default=0) > EDITIONS[release]:
        pytest.skip("A built-in policy may change, in an edition of its own.")


def moves_in(scenario, teams):
    """`teams` has each robot's next team, by name."""
    return {r.name: to for r, to in zip(scenario.robots, teams, strict=True) if to != r.team}


@pytest.mark.slow
@recorded("decisions.jsonl", "policy", lambda case: "function-export" not in case["policy"])
def test_policies_decide_as_they_did(release, case, stored):
    skip_if_changed_on_purpose(case["policy"], release)
    scenarios = hcjax.load_scenarios(case["scenarios"], case["options"].get("mission", "fire"))
    decisions = hcjax.decide_all(scenarios, hcjax.get_policy(case["policy"], **case["options"]))
    pairs = zip(scenarios, decisions, strict=True)
    assert [moves_in(one, made.assignment.values()) for one, made in pairs] == case["moves"]


@pytest.mark.slow
@recorded("decisions.jsonl", "policy", lambda case: "export" in case["policy"])
def test_the_programs_in_exports_decide_as_they_did(case, stored):
    scenarios = hcjax.load_scenarios(case["scenarios"], case["options"].get("mission", "fire"))
    loaded = client.load(case["policy"], scenarios[0])
    assert loaded.checksum == read_export(Path(case["policy"])).checksum
    (size,) = read_export(Path(case["policy"])).programs
    for scenario, moves in zip(scenarios, case["moves"], strict=True):
        arrays = PlainModel(scenario.mission, size, loaded.inputs).scenario_arrays(scenario)
        teams = loaded.model.decide(arrays)["team"][: len(scenario.robots)]
        assert moves_in(scenario, [scenario.teams[team].name for team in teams]) == moves


@pytest.mark.parametrize(
    ("release", "name", "digest"),
    [
        (release, *entry)
        for release in EDITIONS
        for entry in json.loads((release / "shipped_weights.json").read_text()).items()
    ],
)
def test_shipped_weights_change_only_in_an_edition_of_their_own(release, name, digest):
    skip_if_changed_on_purpose(name, release)
    arrays = sorted(read_policy(locate(name)).arrays.items())
    assert hashlib.sha256(b"".join(x.tobytes() for _, x in arrays)).hexdigest() == digest


@each_release
def test_a_scenario_opens(release):
    scenario = hcjax.load_scenario(*release.glob("stored/scenario-?.yaml"))
    ridge, valley, lake = scenario.teams
    assert (ridge.position, ridge.size, ridge.weight) == ((0, -1.5), (2, 1), 2)
    assert (ridge.density.tolist(), ridge.fire_mass) == ([[0, 30], [10, 40]], 40)
    assert (ridge.growth_rate, ridge.growth_cap) == (0.1, 50)
    assert (valley.size, valley.weight, valley.coverage_cost) == ((1, 1), 1, (0.4, 0.22, 0.15))
    assert (valley.fire_mass, lake.fire_mass) == (pytest.approx(6), 0)
    assert scenario.links == (("ridge", "valley"),)
    robots = [(r.name, r.kind, r.team, r.speed, r.capacity) for r in scenario.robots]
    assert robots[0] == ("s1", "sensor", "ridge", 1, 0)
    assert robots[3] == ("f1", "firefighter", "valley", 0.8, 1.5)
    defaults = {"cost_scale": 1, "time_step": 1, "decay_time": 4, "sigmoid_slope": 1}
    defaults |= {"sigmoid_midpoint": 0, "extinguished_below": 0.05}
    given = {"cost_weight": 0.25, "max_steps": 20, "travel_takes_time": 1}
    given |= {"message_loss": 0.1 * (release == RELEASE_2)}
    assert_holds(scenario.parameters, defaults | given)


def test_a_state_of_the_wider_world_opens_whole():
    path = RELEASE_3 / "stored" / "world-3.json"
    assert_holds(to_mapping(hcjax.load_scenario(path)), json.loads(path.read_text()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name", "flags"),
    [
        (RELEASE_1, "dataset-1", "--count=45 --seed=8"),
        (
            RELEASE_2,
            "dataset-2",
            "--teams=3 --count=60 --seed=2 --warmup_steps=1 --set=decay_time=2:8",
        ),
        (RELEASE_2, "rescue-dataset-2", f"{RESCUE} --teams=3 --count=30 --seed=1"),
    ],
)
def test_a_dataset_opens_and_resumes(name, flags, stored):
    labelled = hcjax.load_dataset(name, mission=datasets.read_manifest(Path(name))["mission"])
    some = take(labelled, slice(8))
    objectives = jax.jit(jax.vmap(hcjax.objective))(some.instance, some.assignment)
    np.testing.assert_allclose(objectives, some.objective, rtol=1e-5)
    assert main(["generate", *flags.split(), f"--out={name}"]) == 0


LABELS = "--width=4 --learning_rate=0.03"
EPISODES = "--teams=3 --width=4 --move_rounds=2 --steps=2 --pairs=1 --pool=8 --max_steps=4"
RUNS = {
    "run-1": (RELEASE_1, "--data=dataset-1 --width=4 --epochs=1"),
    "paper-run-2": (RELEASE_2, f"{LABELS} --data=dataset-2 --epochs=30"),
    "gnn-run-2": (RELEASE_2, f"{LABELS} --network=gnn --data=dataset-2 --rounds=2 --epochs=30"),
    "own-run-2": (RELEASE_2, f"{LABELS} {RIVALS} --data=rescue-dataset-2 --epochs=60"),
    "horizon-run-2": (RELEASE_2, f"--network=gnn-horizon {EPISODES} --learning_rate=0.1"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("release", "flags", "run"), [(*x, k) for k, x in RUNS.items()], ids=RUNS)
def test_a_run_resumes_from_its_checkpoint(run, flags, stored):
    original = read_policy(file := stored / run / "policy.npz")
    file.unlink()
    assert main(["train", *flags.split(), f"--out={run}"]) == 0
    jax.tree.map(np.testing.assert_array_equal, read_policy(file).arrays, original.arrays)


@pytest.mark.slow
@in_release_3
def test_imitation_goes_on_from_its_checkpoint_with_its_labels(stored):
    original = read_policy(file := stored / "local-run-3" / "policy.npz")
    file.unlink()
    labels = {path: path.stat().st_mtime_ns for path in stored.glob("labels-3/*.npz")}
    network = "--network=gnn-local --width=4 --rounds=1 --move_rounds=2"
    lessons = "--family=tanks --teams=3 --teacher=greedy --steps=60 --decisions=40 --max_steps=4"
    assert main(f"train {network} {lessons} --labels=labels-3 --out=local-run-3".split()) == 0
    assert labels == {path: path.stat().st_mtime_ns for path in stored.glob("labels-3/*.npz")}
    for name, array in read_policy(file).arrays.items():
        np.testing.assert_allclose(array, original.arrays[name], atol=1e-3)


@pytest.mark.slow
def test_a_policy_gives_the_scores_that_it_did():
    labelled = datasets.load_dataset(STORED / "dataset-1", mission=hcjax.get_mission("fire"))
    policy = hcjax.get_policy(STORED / "policy-1.npz")
    scores = jax.jit(lambda i: policy.scores(i)[1])(take(labelled.instance, 0))
    expected = np.load(STORED / "policy-1-scores.npy")
    np.testing.assert_allclose(np.exp(scores), np.exp(expected), atol=1e-3)


def test_an_export_opens():
    path = STORED / "export-1.npz"
    assert list(read_export(path).programs) == [Size(2, 4)]
    assert hcjax.get_policy(path) is hcjax.get_policy("greedy")


@each_release
def test_a_testbed_log_opens(release):
    records = client.read_log(*release.glob("stored/testbed-log-?.jsonl"))
    arrival = ["arrival"] * (release == RELEASE_2)
    assert [one["event"] for one in records] == ["poses", "decision", *arrival, "burn", "end"]


def table_in(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(("release", "name"), [(RELEASE_1, "sweep-1"), (RELEASE_2, "sweep-2")])
def test_a_sweep_opens_and_runs_no_trial_again(name, stored, hcjax_cli):
    trial = stored / name / "trials" / "00000.json"
    before = trial.read_bytes()
    assert hcjax_cli("sweep", f"{name}.yaml", f"--out={name}")[0] == 0
    assert trial.read_bytes() == before
    row = table_in(stored / name / "results.csv")[0]
    assert float(row["episode_cost"]) == json.loads(before)["scores"]["stay"]["episode_cost"]


@in_release_2
def test_a_sweeps_table_keeps_its_columns(stored, hcjax_cli):
    assert hcjax_cli("sweep", "sweep-2.yaml", "--out=sweep-2")[0] == 0
    now, released = stored / "sweep-2", RELEASE_2 / "stored" / "sweep-2"
    assert_holds(table_in(now / "results.csv"), table_in(released / "results.csv"))
    tables = (pyarrow.parquet.read_table(x / "results.parquet") for x in (now, released))
    assert_holds(*(table.to_pydict() for table in tables))


@pytest.mark.slow
@in_release_2
@pytest.mark.parametrize(
    ("name", "flags"),
    [("own-sweep-2", f"{RIVALS} --policy=own-run-2"), ("function-sweep-2", FUNCTIONS)],
    ids=["network", "functions"],
)
def test_a_sweep_of_a_users_code_goes_on(name, flags, stored, hcjax_cli, monkeypatch):
    run_trials_here(monkeypatch)
    released = json.loads((trial := stored / name / "trials" / "00001.json").read_text())
    trial.unlink()
    status, _, errors = hcjax_cli("sweep", "own-sweep-2.yaml", *flags.split(), f"--out={name}")
    assert status == 0 and "changed" not in errors, errors
    assert_holds(json.loads(trial.read_text()), released)


@each_release
def test_a_result_file_opens(release):
    (path,) = release.glob("stored/result-?.json")
    assert read_json(path, "result", 1)["command"].startswith("python -m")


def test_a_lab_file_opens():
    place = load_lab(RELEASE_2 / "stored" / "lab-2.yaml")
    header = json_lines(RELEASE_2 / "stored" / "testbed-log-2.jsonl")[0]
    assert_holds(place.lab._asdict(), header["lab"])
    assert (place.most_robots, place.lab.period) == (6, 0.05)
    wiring = {"pose_topic": "/tracker/{robot}", "command_topic": "/{robot}/drive", "wait": 5}
    wiring |= {"command_type": "TwistStamped", "names": {"s1": "tb3_0", "f1": "tb3_1"}}
    assert_holds(vars(place.wiring), wiring | {"network": "loopback"})


def numbers(path):
    rows = table_in(path)
    return [{k: float(x) if x[0].isdigit() else x for k, x in row.items()} for row in rows]


@pytest.mark.slow
@in_release_3
def test_tidy_tables_keep_their_columns(stored):
    pair = str(RELEASE_2 / "stored" / "pair-2.yaml")
    assert main(["run", pair, "--policy=greedy", "--table=teams.csv"]) == 0
    few = ["--policies=stay,greedy", "--teams=3", "--count=2"]
    assert main(["compare", *few, "--table=episodes.csv"]) == 0
    for name in ("teams", "episodes"):
        assert_holds(numbers(Path(f"{name}.csv")), numbers(Path(f"{name}-3.csv")))


@pytest.mark.slow
@in_release_2
def test_the_table_of_transfers_keeps_its_columns(stored):
    assert main(["run", "pair-2.yaml", "--policy=greedy", "--out=pictures"]) == 0
    assert_holds(numbers(Path("pictures/transfers.csv")), numbers(Path("transfers-2.csv")))


@pytest.mark.slow
@recorded("messages.jsonl", "policy")
def test_a_team_answers_the_messages_that_it_heard_as_it_did(case, stored):
    scenario, sent = hcjax.load_scenario(case["scenario"]), []
    link = SimpleNamespace(send=lambda _, x: sent.append(x), reaches=lambda _: True, now=lambda: 0)
    compiler = Compiler(get_program(case["policy"], scenario.mission))
    member = Member(make_roster([scenario]), case["team"], compiler, link)
    for message in case["heard"]:
        member.handle(bytes.fromhex(message))
        member.wake()
    assert not any(member.tally.rejected.values())
    for now, released in zip(sent, map(bytes.fromhex, case["sent"]), strict=True):
        (header, arrays), (old_header, old_arrays) = wire.decode(now), wire.decode(released)
        assert header == old_header
        for array, old in zip(arrays, old_arrays, strict=True):
            np.testing.assert_allclose(array, old, rtol=1e-3, atol=1e-4)
