import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from hcjax.core.errors import InputError
from hcjax.sweeps.sweep_files import read_sweep

ROOT = Path(__file__).parents[2]
CLEAN = """\
format: 1
policies: [greedy, stay]
seeds: [3, 7]
fixed:
  teams: 4
grid:
  decay_time: [2, 0.001]
  travel_takes_time: [0, 1]
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", mission="fire"):
        (tmp_path / "sweep.yaml").write_bytes(text.encode(encoding))
        return read_sweep(tmp_path / "sweep.yaml", mission)

    return read


def test_a_grid_is_every_combination_for_every_seed(read):
    trials = read(CLEAN).trials()
    found = [(t.settings["decay_time"], t.settings["travel_takes_time"], t.seed) for t in trials]
    assert found == list(itertools.product([2, 0.001], [0, 1], [3, 7]))
    assert [trial.number for trial in trials] == list(range(8))
    assert {(t.settings["teams_min"], t.settings["teams_max"]) for t in trials} == {(4, 4)}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, encoding):
    messy = (
        '# Forêt\r\n\r\nPolicies: [Greedy, " STAY "]\r\nSEEDS:\r\n- "3"\r\n- 7.0\r\n'
        "Fixed : {Teams: 04}\r\nrandom:\r\nGrid:\r\n  Decay Time: [2, 1e-3]\r\n"
        "  travel-takes-time: [no, True]\r\n"
    )
    assert read(messy, encoding) == read(CLEAN)


def test_random_draws_follow_their_laws(read):
    points = read(
        """
        policies: [stay]
        draws: 3000
        random:
          decay_time: {low: 0.1, high: 1000, scale: log}
          sigmoid_midpoint: {low: -1, high: 3}
          max_steps: {low: 1, high: 3}
          growth_rate: {values: [0, 0.5]}
        """
    ).points
    drawn = {name: np.array([point[name] for point in points]) for name in points[0]}
    quartiles = [0, 0.25, 0.5, 0.75, 1]
    for even in (np.log10(drawn["decay_time"]), drawn["sigmoid_midpoint"]):
        np.testing.assert_allclose(np.quantile(even, quartiles), [-1, 0, 1, 2, 3], atol=0.12)
    assert Counter(drawn["max_steps"]) == pytest.approx({1: 1000, 2: 1000, 3: 1000}, rel=0.1)
    assert Counter(drawn["growth_rate"]) == pytest.approx({0: 1500, 0.5: 1500}, rel=0.1)
    assert abs(np.corrcoef(drawn["sigmoid_midpoint"], drawn["max_steps"])[0, 1]) < 0.1


def test_draws_depend_on_their_seed_and_not_on_other_settings(read):
    def weights(more):
        text = f"policies: [stay]\ndraws: 4\nrandom:\n  cost_weight: {{low: 0, high: 1}}\n{more}"
        return [point["cost_weight"] for point in read(text).points]

    assert weights("") == weights("  spacing: {low: 3, high: 4}") != weights("draw_seed: 1")
    assert weights("grid: {teams: [3, 4]}") == 2 * weights("")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gird: {}", "Did you mean 'grid'"),
        ("mission: os:system", "unknown key 'mission'"),
        ("grid: {cost_wieght: [1]}", "Did you mean 'cost_weight'"),
        ("random: {spacing: {low: 3, hihg: 4}}\ndraws: 1", "Did you mean 'high'"),
        ("grid: {teams: [3], Teams: [4]}", "'teams' is given twice"),
        ("fixed: {teams_max: 9}\ngrid: {teams: [3]}", "also set by fixed.teams_max"),
        ("grid: {cost_weight: [1, 1.0]}", "lists 1.0 twice"),
        ("grid: {cost_weight: []}", "at least 1"),
        ("grid: {cost_weight: 1}", "must be a list"),
        ("grid: {cost_weight: [0,1, 0,3]}", "decimal marks"),
        ("fixed: {cost_weight: }", "must be a number, not empty"),
        ("grid: {sensor_share: [0.5, 2]}", r"sensor_share\[1\]: must be at most 1"),
        ("grid: {spacing: [1, 2, 3]}", "at 2 of the 3 points: Teams cannot be placed"),
        ("grid: {teams_min: [7, 8]}", r"at 1 of the 2 points: teams_min \(8\) is above"),
        ("grid: {learning_rate: [0.1]}", "is a training setting"),
        ("random: {spacing: [3, 4]}\ndraws: 1", "low: A, high: B"),
        ("random: {spacing: {low: 4, high: 3}}\ndraws: 1", "is above high"),
        ("random: {spacing: {low: 4}}\ndraws: 1", "needs low and high"),
        ("random: {spacing: {low: 4, values: [3]}}\ndraws: 1", "not both"),
        ("random: {cost_weight: {low: 0, high: 1, scale: log}}\ndraws: 1", "positive low"),
        ("random: {spacing: {low: 3, high: 4}}", "needs `draws`"),
        ("draws: 5", "needs `random`"),
        ("random: {spacing: {low: 3, high: 4}}\ndraws: 1e5\nseeds: [0, 1]", "200,000 trials"),
        ("format: 2", "Upgrade hcjax"),
        ("train: {network: gnn-papre, data: [x]}", "Did you mean 'gnn-paper'"),
        ("train: {network: gnn-horizon, data: [x]}", "plays episodes"),
        ("train: {network: gnn-horizon}\nfixed: {dropout: 0}", "with the network gnn-paper"),
        ("train: {network: gnn}", "needs `data`"),
        ("train: {network: gnn, data: [absent]}", "not an hcjax dataset"),
    ],
)
def test_a_mistake_is_named(read, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(f"policies: [stay]\n{text}")
    assert "mistakes" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("count: 1", "policies: is missing"),
        ("policies: [trained]", "needs `train`"),
        ("policies: [sweep.yaml]", "not an hcjax policy"),
        ("[greedy]", "must be a mapping"),
    ],
)
def test_policies_are_checked(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_all_mistakes_come_in_one_report(read):
    with pytest.raises(InputError) as refusal:
        read("policies: [gredy]\ncount: 0\ncuont: 1\ngrid: {spacing: [1]}")
    for part in ("4 mistakes", "line 1", "'greedy'", "line 2", "line 3", "cannot be placed"):
        assert part in str(refusal.value)


def test_training_settings_reach_training(read):
    sweep = read("train: {network: gnn-horizon}\nfixed: {max_steps: 9}\ngrid: {noise: [0.5]}")
    settings = sweep.job.space().training(sweep.trials()[0].settings)
    assert (settings["max_steps"], settings["noise"]) == (9, 0.5)
    assert sweep.job.policies == ("trained",)


def test_the_settings_are_the_missions(read):
    text = "policies: [stay]\ngrid: {decay_time: [1]}"
    with pytest.raises(InputError, match="unknown key 'decay_time'"):
        read(text, mission="sweep_mission:Chores")
    with pytest.raises(InputError, match=r"family: .*capacity_min"):
        read("policies: [stay]\nfamily: strong", mission="sweep_mission:Chores")


def test_a_family_lies_under_the_files_settings(read):
    sweep = read("policies: [stay]\nfamily: short\ngrid: {speed_max: [3]}")
    settings = sweep.trials()[0].settings
    assert (settings["max_steps"], settings["cost_weight"], settings["speed_max"]) == (3, 1.5, 3)
    depot = read("policies: [stay]\nfamily: depot\nfixed: {robots_per_team: 4}")
    source = depot.job.space().distribution(depot.trials()[0].settings)
    assert (source.description["layout"], source.robots) == ("star", 28)
    assert depot.describe()["family"] == "depot"


def test_the_shipped_sweeps_read():
    sweeps = [read_sweep(path) for path in (ROOT / "experiments" / "sweeps").glob("*.yaml")]
    assert ["cost_weight", "decay_time", "sensor_share"] in [sweep.varied for sweep in sweeps]


def test_a_rule_is_a_word_from_the_file_to_the_results(read):
    from hcjax.sweeps.result_plot import draw
    from hcjax.sweeps.result_table import tabulate

    sweep = read("policies: [stay]\ngrid: {rule: [open, Hamilton, spare], altruism: [1, 2]}")
    words = ["open", "open", "hamilton", "hamilton", "spare", "spare"]
    assert sweep.describe()["varied"]["rule"] == words
    sources = [sweep.job.space().distribution(trial.settings) for trial in sweep.trials()]
    assert [source.settings.get("rule", 0) for source in sources] == [2, 2, 0, 0, 1, 1]
    scores = {"stay": {"episode_cost": 1.0, "episode_cost_margin": 0.1}}
    records = [{**vars(trial), "scores": scores, "error": None} for trial in sweep.trials()]
    assert tabulate(sweep, records)["rule"].to_pylist() == words
    ticks = draw(sweep, records).axes[-2].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == words[::2]


def test_a_trial_records_no_feature_that_is_off(read):
    features = {"rule", "altruism", "failure_rate", "spread_rate", "tank_max", "refill_share"}
    assert not features & read(CLEAN).trials()[0].settings.keys()
    settings = read(CLEAN.replace("teams: 4", "rule: open")).trials()[0].settings
    assert {name: settings[name] for name in features & settings.keys()} == {"rule": "open"}


@pytest.mark.parametrize(
    ("text", "report"),
    [
        ("grid: {rule: [open, selfish]}", r"grid.rule\[1\]: must be one of hamilton, spare, open"),
        ("grid: {rule: [open, OPEN]}", "lists 'open' twice"),
        ("draws: 2\nrandom: {rule: {low: hamilton, high: open}}", "random.rule: has words"),
    ],
)
def test_wrong_words_are_refused(read, text, report):
    with pytest.raises(InputError, match=report):
        read(f"policies: [stay]\n{text}")
