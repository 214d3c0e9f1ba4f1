"""Agreement with an independent float64 solver."""

import pytest

import hcjax

pytestmark = pytest.mark.optimised


def test_masks_and_optima(cases):
    scenarios, answers = cases("one_step")
    for decision, answer in zip(hcjax.decide_all(scenarios, "exact"), answers, strict=True):
        assert decision.admissible == answer["admissible"]
        assert decision.optimal
        assert decision.objective == pytest.approx(answer["objective"], rel=2e-6)
        stay = answer["objective_if_all_stay"]
        assert decision.objective_if_all_stay == pytest.approx(stay, rel=2e-6)


def test_masks_of_large_instances(cases):
    scenarios, answers = cases("one_step_large")
    for decision, answer in zip(hcjax.decide_all(scenarios, "stay"), answers, strict=True):
        assert decision.admissible == answer["admissible"]
        assert not decision.optimal


@pytest.mark.parametrize("policy", ["stay", "greedy", "lookahead", "exact"])
def test_episode_costs(cases, policy):
    scenarios, answers = cases("episodes")
    for episode, answer in zip(hcjax.run_all(scenarios, policy), answers, strict=True):
        assert episode.episode_cost == pytest.approx(answer[policy]["episode_cost"], rel=1e-4)
        assert (episode.outcome == "extinguished") == answer[policy]["extinguished"]
