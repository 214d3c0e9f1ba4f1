"""Scores policies against proven optima, on the same instances."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from hcjax.core.errors import InputError
from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance
from hcjax.core.loads import ROUNDING
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy, policy_name, traits_of
from hcjax.core.referee import warn_of_refusals
from hcjax.core.solution import Solution
from hcjax.evaluation.estimates import Estimate, columns, mean, ratio
from hcjax.io.row_tables import Table
from hcjax.io.terminal import format_table
from hcjax.missions.mission_lookup import mission_or_default
from hcjax.networks.graph import to_graph
from hcjax.networks.message_passing import log_softmax
from hcjax.networks.network_table import PAPER
from hcjax.policies.policy_lookup import PolicyLike, named_policies
from hcjax.runtime.batches import decide_each, map_instances
from hcjax.runtime.launches import stored_per_item
from hcjax.solvers.greedy import stay
from hcjax.training.datasets import Dataset, load_dataset
from hcjax.training.losses import imitation_loss

METRICS = {
    "exact_accuracy": "exact accuracy",
    "move_or_stay_accuracy": "move-or-stay accuracy",
    "top3_accuracy": "top-3 accuracy",
    "move_target_accuracy": "move-target accuracy",
    "move_precision": "move precision",
    "move_recall": "move recall",
    "loss": "loss",
    "gain_share": "gain share",
    "worse_than_staying": "worse than staying",
}
_DIGITS = {"loss": ".4f", "refused": ".2f"}


def evaluate(
    policies: Sequence[PolicyLike] | Mapping[str, PolicyLike],
    data: str | os.PathLike[str] | Dataset,
    *,
    split: str = "test",
    mission: Mission | str | None = None,
    chunk_size: int | None = None,
) -> Table:
    """Scores policies against proven optima, on the same instances, as `hcjax evaluate` does.

    Args:
      policies: Names, paths or functions, in a list or under names of your choice.
      data: A dataset's folder, or what `load_dataset` returns.
      split: Which instances of a folder: `train`, `validation`, `test` or `all`.
      mission: The folder's mission, or its name. By default the paper's.
      chunk_size: The instances that a device takes at a time.

    Returns:
      A row for each `policy`, with the count of `instances`, each metric and its margin. The
      `gain_share_lead` is a paired difference: the gain share less the first policy's.
    """
    labelled = data if isinstance(data, Dataset) else load_dataset(data, split, mission=mission)
    other_mission = mission is not None and mission_or_default(mission) != labelled.instance.mission
    if labelled is data and (split != "test" or other_mission):
        raise InputError("split and mission are for a folder. Give them to load_dataset instead.")
    results = score_all(labelled, named_policies(policies, labelled.instance.mission), chunk_size)
    count = len(labelled.objective)
    return Table(
        {"policy": name, "instances": count, **columns(one)} for name, one in results.items()
    )


def score_all(
    labelled: Dataset, policies: Mapping[str, Policy], chunk_size: int | None = None
) -> dict[str, dict[str, Estimate]]:
    """Returns each policy's `METRICS`, its `gain_share_lead`, and the robots `refused` a step."""
    if not len(labelled.objective):
        raise InputError("That split of the dataset is empty. Try --split=all.")
    staying = decide_each(labelled.instance, stay, chunk_size).objective.astype(float)
    results, first = {}, None
    for name, policy in tqdm(policies.items(), "Evaluating", disable=None, leave=False):
        solution = decide_each(labelled.instance, policy, chunk_size)
        warn_of_refusals(name, int(solution.refused.sum()))
        first = solution.objective if first is None else first
        results[name] = {
            **_metrics(labelled, policy, solution, staying, chunk_size),
            "gain_share_lead": ratio(solution.objective - first, labelled.objective - staying),
            "refused": mean(solution.refused.sum(axis=1)),
        }
    return results


def score_labels(labelled: Dataset, policy: Policy) -> dict[str, Estimate]:
    """Returns one policy's `METRICS`."""
    (found,) = score_all(labelled, {policy_name(policy): policy}).values()
    return {metric: found[metric] for metric in METRICS}


def _metrics(
    labelled: Dataset,
    policy: Policy,
    solution: Solution,
    staying: np.ndarray,
    chunk_size: int | None,
) -> dict[str, Estimate]:
    """Top-3 accuracy and loss need scores, so other policies get NaN."""
    batch, label = labelled.instance, labelled.assignment
    home, valid = np.asarray(batch.robots.team), np.asarray(batch.robots.valid)
    right, moves, should = solution.assignment == label, solution.assignment != home, label != home

    def share(hits: np.ndarray, among: np.ndarray) -> Estimate:
        return ratio((hits & among).sum(axis=1), among.sum(axis=1))

    top3 = loss = Estimate(math.nan, math.nan)
    if traits_of(policy).scores:
        ranked, losses = map_instances(
            _judge_scores, (batch, label), chunk_size, policy, footprint=UNKNOWN
        )
        top3, loss = share(ranked, valid), ratio(losses, valid.sum(axis=1))
    return {
        "exact_accuracy": share(right, valid),
        "move_or_stay_accuracy": share(moves == should, valid),
        "top3_accuracy": top3,
        "move_target_accuracy": share(right, should),
        "move_precision": share(should, moves),
        "move_recall": share(moves, should),
        "loss": loss,
        "gain_share": ratio(solution.objective - staying, labelled.objective - staying),
        "worse_than_staying": mean(solution.objective < staying - ROUNDING * np.abs(staying)),
    }


def format_metrics(results: dict[str, dict[str, Estimate]]) -> str:
    """Returns a table with a column for each policy."""
    first = next(iter(results))
    titles = {**METRICS, "gain_share_lead": f"gain share less {first}'s", "refused": "refused"}
    rows = [
        [title, *(format(one[key], _DIGITS.get(key, ".2%")) for one in results.values())]
        for key, title in titles.items()
        if key in results[first]
    ]
    return format_table(["metric", *results], rows)


@stored_per_item
def _judge_scores(instance: Instance, label: Array, policy: Any) -> tuple[Array, Array]:
    """Returns whether each `label` is in the top three, both `[robots]`, and the paper's loss."""
    problem, scores = policy.traits.scores(instance)
    options, graph = problem.options, to_graph(problem)
    label_score = options.max(scores, where=options.leads_to(label))
    ahead = (scores > label_score[:, None]).sum(axis=1)
    loss = imitation_loss(
        graph,
        log_softmax(graph, jnp.nan_to_num(scores).ravel()),
        (options.team == label[:, None]).ravel(),
        PAPER["move_weight"].default,
        PAPER["binary_weight"].default,
    )
    return (ahead < 3) & (label_score > -jnp.inf), loss
