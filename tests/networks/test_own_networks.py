"""A user's Flax module gets what ours get."""

import json
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from released import STORED

import hcjax
from hcjax.deploy.plain_model import PlainModel, all_features
from hcjax.policies.export_files import Size
from hcjax.policies.policy_files import read_policy

pytestmark = pytest.mark.slow

DATA = STORED / "dataset-1"
PATH = f"{__name__}:Scorer"


class Scorer(nn.Module):
    width: int = 8
    dropout: float = 0.0

    @nn.compact
    def __call__(self, graph, training):
        inputs = jnp.hstack([graph.choice_features, graph.team_features[graph.choice_team]])
        hidden = nn.Dropout(self.dropout, deterministic=not training)(nn.Dense(self.width)(inputs))
        return nn.Dense(1)(nn.relu(hidden))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own") / "run"
    curves = hcjax.train(folder, Scorer, DATA, epochs=12, learning_rate=0.05, dropout=0.05)
    assert curves[-1]["train/loss"] < curves[0]["train/loss"] / 2
    return folder


def test_it_learns_and_lands_in_a_table_beside_greedy(run):
    assert read_policy(run / "policy.npz").settings["width"] == 8
    policies = {"greedy": "greedy", "mine": hcjax.get_policy(run, network=Scorer), "stay": "stay"}
    table = pandas.DataFrame(hcjax.evaluate(policies, DATA, split="all")).set_index("policy")
    assert table.loc["mine", "gain_share"] > 0.7 and table.loc["mine", "loss"] > 0
    np.testing.assert_allclose(
        table.gain_share_lead, table.gain_share - table.gain_share["greedy"], atol=1e-6
    )
    assert set(table.dtypes) == {np.dtype(int), np.dtype(float)}


def test_a_stored_policy_never_imports_its_class_unasked(run, hcjax_cli, monkeypatch):
    monkeypatch.delitem(sys.modules, __name__)
    status, _, errors = hcjax_cli("decide", STORED / "pair-1.yaml", f"--policy={run}")
    assert status == 2 and PATH in errors and "--network" in errors
    assert __name__ not in sys.modules


def test_an_edited_class_is_pointed_out(run):
    class Edited(Scorer):
        @nn.compact
        def __call__(self, graph, training):
            return -super().__call__(graph, training)

    Edited.__name__ = Edited.__qualname__ = "Scorer"
    with pytest.warns(hcjax.HcjaxWarning, match="the network has changed"):
        hcjax.get_policy(run, network=Edited)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda self, graph: nn.Dense(1)(graph.team_features), "a score for each choice"),
        (lambda self, graph: graph.choices, r"test_own_networks.py:\d+: AttributeError"),
        (lambda self, graph: graph.choice_features[:, 0], "must have params"),
    ],
)
def test_a_wrong_module_is_refused_before_any_work(body, message, tmp_path):
    wrong = type("Wrong", (nn.Module,), {"__call__": nn.compact(body)})
    with pytest.raises(hcjax.InputError, match=f"Wrong .*{message}"):
        hcjax.train(tmp_path / "run", wrong, DATA)
    assert not list(tmp_path.iterdir())


def test_it_is_exported_and_swept(run, tmp_path, hcjax_cli, monkeypatch):
    flags, file = [f"--policy={run}", f"--network={PATH}"], STORED / "pair-1.yaml"
    assert hcjax_cli("export", *flags, "--sizes=2x3", f"--out={tmp_path / 'own.npz'}")[0] == 0
    program = jax.export.deserialize(bytearray(np.load(tmp_path / "own.npz")["world_programs/2x3"]))
    scenario = hcjax.load_scenario(file)
    model = PlainModel(scenario.mission, Size(2, 3), all_features(scenario.mission))
    teams = program.call(model.scenario_arrays(scenario))["team"]
    decision = json.loads(hcjax_cli("decide", file, *flags, "--json")[1])
    assert [scenario.teams[team].name for team in teams] == list(decision["assignment"].values())

    sweep = {"train": {"data": [str(DATA)]}, "count": 2, "fixed": {"epochs": 1, "teams": 2}}
    (tmp_path / "sweep.json").write_text(json.dumps(sweep))
    monkeypatch.chdir(STORED.parents[2])
    status, _, errors = hcjax_cli(
        "sweep", tmp_path / "sweep.json", flags[1], f"--out={tmp_path / 's'}"
    )
    assert status == 0, errors
    (row,) = pandas.read_csv(tmp_path / "s" / "results.csv").to_dict("records")
    assert (row["network"], row["width"], row["policy"]) == (PATH, 8, "trained")
