"""An argument that would have no effect is refused, and a warning is one plain sentence."""

import warnings

import pytest

import hcjax
from hcjax.cli.main import exit_status
from hcjax.training import trainer


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train --data=a --data=b --out=x", "--data is given twice"),
        ("compare --policy=stay --policies=greedy", "--policy is given twice"),
        ("train --network=gnn-local --method=ppo --decisions=9 --out=x", "ppo has no teacher"),
        ("train --data=a --seed=0 --seeds=1,2 --out=x", "--seed or --seeds, not both"),
        ("train --data=a --seeds=1,2,1 --out=x", "has 1 twice"),
        ("train --data=a --seeds=0-4 --out=x", "such as 0,1,2, not '0-4'"),
        ("export --network=gnn --out=x", "--policy chooses the policy"),
        ("bundle example:arena --network=gnn --out=x", "--policy chooses the policy"),
        ("fleet example:arena --lose_after=3", "needs --lose"),
    ],
)
def test_it_is_refused_before_any_work(command, cause, hcjax_cli, tmp_path, in_folder):
    in_folder(tmp_path)
    status, _, errors = hcjax_cli(*command.split())
    assert status == 2 and cause in errors
    assert list(tmp_path.iterdir()) == []


def test_max_steps_sets_the_length_of_a_family_that_is_trained_on_alone(tmp_path, monkeypatch):
    def report_length(cohort, *_):
        raise hcjax.InputError(f"{cohort.members[0].sources[0].steps} steps")

    monkeypatch.setattr(trainer, "train_cohort", report_length)
    with pytest.raises(hcjax.InputError, match=r"^7 steps"):
        hcjax.train(tmp_path, "gnn-horizon", source=hcjax.distribution(family="short"), max_steps=7)


def test_help_takes_a_commands_name(hcjax_cli):
    assert hcjax_cli("help", "sample")[1].startswith("Usage: hcjax sample")


def test_a_scenario_has_no_totals_to_draw():
    with pytest.raises(hcjax.InputError, match="only its start"):
        hcjax.draw(hcjax.load_scenario("example:ridge"), "totals")


@pytest.mark.filterwarnings("default::UserWarning")
def test_our_warnings_come_once_and_others_as_python_shows_them(capsys):
    def work():
        for _ in range(2):
            warnings.warn("100% odd:\n  twice", hcjax.HcjaxWarning, stacklevel=1)
        warnings.warn("Theirs.", stacklevel=1)

    assert exit_status("hcjax", work) == 0
    *ours, theirs, source = capsys.readouterr().err.splitlines()
    assert ours == ["hcjax: warning: 100% odd:", "  twice"]
    assert theirs.endswith("UserWarning: Theirs.") and "warnings.warn" in source
