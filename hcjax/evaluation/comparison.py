"""Episode costs of several policies on the same random instances."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from tqdm import tqdm

from hcjax.core.errors import InputError
from hcjax.core.footprint import UNKNOWN
from hcjax.core.policy import Policy, traits_of, warn_if_losses_are_ignored
from hcjax.core.referee import warn_of_refusals
from hcjax.core.rules import notice_changes
from hcjax.core.settings import COUNT, MAX_STEPS, SEED, resolve
from hcjax.evaluation.batch_runs import keys_if_random
from hcjax.evaluation.estimates import Estimate, columns, mean, ratio
from hcjax.evaluation.results import Episode
from hcjax.evaluation.scenario_runs import run_all
from hcjax.io.row_tables import Table
from hcjax.policies.policy_lookup import PolicyLike, named_policies
from hcjax.runtime import devices
from hcjax.runtime.episode_batches import launch_expects_events, play_each, totals_of
from hcjax.runtime.launches import launch_all, workers
from hcjax.runtime.policy_arguments import as_argument
from hcjax.runtime.segments import EpisodeTotals, play_for_totals
from hcjax.runtime.tiling import Tiling, with_layout
from hcjax.scenarios import generator
from hcjax.scenarios.generator import Distribution, distribution
from hcjax.scenarios.scenario import Scenario, as_scenarios


class EpisodeScores(EpisodeTotals):
    """One policy's results."""

    def summary(self, rival: "EpisodeScores") -> dict[str, Estimate]:
        """Returns the means, and the cost relative to a rival's on the same instances."""
        return {
            "episode_cost": mean(self.cost),
            "relative_cost": ratio(self.cost, rival.cost),
            "finished": mean(self.finished),
            "transfers": mean(self.transfers),
            "refused": mean(self.refused),
        }


def compare(
    policies: Sequence[PolicyLike] | Mapping[str, PolicyLike],
    source: Distribution | Sequence[Scenario] | None = None,
    *,
    count: int = 1024,
    seed: int = 0,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    per_episode: bool = False,
) -> Table:
    """Runs policies on the same episodes, as `hcjax compare` does.

    Args:
      policies: Names, paths or functions, in a list or under names of your choice.
      source: Random instances, by default `distribution()`. Or else scenarios, which each run
        once, for their own `max_steps`.
      count: How many random episodes.
      seed: Draws the instances and any random events.
      max_steps: The length of a random episode. By default its family's, which is mostly 50.
      chunk_size: The instances that a device takes at a time.
      per_episode: Give a row for each `episode`, from 0, and `policy`, in place of the means.

    Returns:
      A row for each `policy`, with the means of `episode_cost`, `finished`, `transfers` and
      `refused`, the paired `relative_cost` over the first policy's, and each one's margin.
    """
    source = distribution() if source is None else source
    if max_steps is None:
        max_steps = source.steps if isinstance(source, Distribution) else int(MAX_STEPS.default)
    limits = {"count": COUNT, "seed": SEED, "max_steps": MAX_STEPS}
    resolve(limits, {"count": count, "seed": seed, "max_steps": max_steps})
    if isinstance(source, Distribution):
        functions = named_policies(policies, source.mission)
        scores = score_episodes(
            source, functions, int(count), int(seed), int(max_steps), chunk_size
        )
    else:
        if not (scenarios := as_scenarios(source)):
            raise InputError("There are no scenarios to compare on.")
        scores = {
            name: _scores_of(run_all(scenarios, policy, name, seed=int(seed)))
            for name, policy in named_policies(policies, scenarios[0].mission).items()
        }
    if per_episode:
        each = episode_columns(scores)
        return Table(dict(zip(each, row, strict=True)) for row in zip(*each.values(), strict=True))
    first = next(iter(scores.values()))
    return Table({"policy": name, **columns(one.summary(first))} for name, one in scores.items())


def episode_columns(scores: Mapping[str, EpisodeScores]) -> dict[str, list[Any]]:
    """Returns a table with a row for each episode and policy."""
    totals = [np.stack(each, axis=1) for each in zip(*scores.values(), strict=True)]
    names = "episode_cost", "finished", "transfers", "refused"
    return {
        "episode": np.repeat(np.arange(len(totals[0])), len(scores)).tolist(),
        "policy": list(scores) * len(totals[0]),
        **{name: total.ravel().tolist() for name, total in zip(names, totals, strict=True)},
    }


def _scores_of(episodes: Sequence[Episode]) -> EpisodeScores:
    return EpisodeScores(
        np.array([one.episode_cost for one in episodes]),
        np.array([not one.team_remaining[-1].any() for one in episodes]),
        np.array([sum(map(len, one.transfers)) for one in episodes]),
        np.array([one.refused for one in episodes]),
    )


def score_episodes(
    source: Distribution,
    policies: Mapping[str, Policy],
    count: int,
    seed: int,
    steps: int = 50,
    chunk_size: int | None = None,
) -> dict[str, EpisodeScores]:
    """Runs `count` paired episodes, keeping only four numbers of each."""
    kinds, source = (np.float32, bool, np.int32, np.int32), source.replace(steps=steps)
    scores = {name: EpisodeScores(*(np.empty(count, x) for x in kinds)) for name in policies}
    footprints = [traits_of(policy).footprint for policy in policies.values()]
    tiling = generator.tile_draws(source, count, chunk_size, footprints)
    on_host = {name: one for name, one in policies.items() if traits_of(one).on_host}
    compiled = {name: one for name, one in policies.items() if name not in on_host}
    notice_changes(source.mission)
    size = tiling.chunk * workers(tiling)
    with tqdm(total=count, unit="episode", disable=None, leave=False) as progress:
        for start in range(0, count, size):
            indices = np.arange(start, min(start + size, count), dtype=np.uint32)
            found: dict[str, Any] = {}
            if compiled:
                each = launch_all(_play_on_device, tiling, indices, source, compiled, seed)
                found |= zip(compiled, each, strict=True)
            if on_host:
                batch = source.batch(seed, len(indices), start, chunk_size)
                keys = keys_if_random(batch, seed, indices)
                for name, policy in on_host.items():
                    found[name] = totals_of(batch, play_each(batch, policy, keys, chunk_size))
            for name, totals in found.items():
                for column, values in zip(scores[name], totals, strict=True):
                    column[indices] = values
            progress.update(len(indices))
    for name, score in scores.items():
        warn_of_refusals(name, int(score.refused.sum()))
    return scores


def _play_on_device(
    tiling: Tiling,
    valid: Array,
    indices: Array,
    source: Distribution,
    policies: Mapping[str, Policy],
    seed: int,
) -> list[Any]:
    """Draws one launch's instances, and returns each policy's totals. Neither leaves the device."""
    batch = generator.draw_on_device(tiling, valid, indices, source, seed)
    events = launch_expects_events(with_layout(tiling, batch, UNKNOWN), valid, (batch,))
    random = source.lossy or batch.failure_chance is not None or devices.fetch(events).any()
    items = batch, generator.event_keys_on_device(np.uint32(seed), indices) if random else None
    totals = []
    for policy in policies.values():
        warn_if_losses_are_ignored(policy, batch)
        own_tiling = with_layout(tiling, batch, traits_of(policy).footprint)
        totals.append(play_for_totals(own_tiling, valid, items, as_argument(policy, batch)))
    return totals
