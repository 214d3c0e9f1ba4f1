"""Episode costs of several policies on the same random instances."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from tqdm import tqdm

from hcjax.core.errors import InputError
from hcjax.core.footprint import UNKNOWN
from hcjax.core.policy import Policy, require_size, traits_of, warn_if_losses_are_ignored
from hcjax.core.referee import warn_of_refusals
from hcjax.core.rules import notice_changes
from hcjax.core.settings import COUNT, MAX_STEPS, SEED, resolve
from hcjax.core.trees import concatenate, stack, take
from hcjax.evaluation.estimates import Estimate, columns, mean, ratio
from hcjax.evaluation.results import Episode
from hcjax.evaluation.scenario_runs import run_all
from hcjax.io.row_tables import Table
from hcjax.policies.policy_lookup import PolicyLike, for_source, named_policies
from hcjax.runtime import devices
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.launches import launch_all, workers
from hcjax.runtime.players import PolicyPlayer, as_player
from hcjax.runtime.runner import Totals, play
from hcjax.runtime.segments import play_each
from hcjax.runtime.tiling import Tiling, with_layout
from hcjax.scenarios import generator
from hcjax.scenarios.episode_keys import (
    event_keys_on_device,
    keys_if_random,
    launch_expects_events,
    takes_keys,
)
from hcjax.scenarios.generator import Distribution, distribution
from hcjax.scenarios.scenario import Scenario, as_scenarios


class EpisodeScores(Totals):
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
    source: Distribution | Scenario | Sequence[Scenario] | None = None,
    *,
    count: int | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    per_episode: bool = False,
) -> Table:
    """Runs policies on the same episodes, as `hcjax compare` does.

    Args:
      policies: Names, paths or functions, in a list or under names of your choice. `auto` is
        shown as the policy that it stands for.
      source: Random instances, by default `distribution()`. Or else a scenario, or several.
      count: How many random episodes, by default 1,024. Or how many draws of chance each scenario
        is played under, the same for all. By default each runs once, as in `run_all`.
      seed: Draws the instances and any random events.
      max_steps: The length of an episode. By default its scenario's or its family's, mostly 50.
      chunk_size: The random instances that a device takes at a time.
      per_episode: Give a row for each `episode`, from 0, and `policy`, in place of the means.

    Returns:
      A row for each `policy`, with the means of `episode_cost`, `finished`, `transfers` and
      `refused`, the paired `relative_cost` over the first policy's, and each one's margin.
    """
    source = distribution() if source is None else source
    limits = {"count": COUNT, "seed": SEED, "max_steps": MAX_STEPS}
    given = {"count": count, "seed": seed, "max_steps": max_steps}
    resolve(limits, {name: number for name, number in given.items() if number is not None})
    if isinstance(source, Distribution):
        functions = named_policies(for_source(policies, source), source.mission)
        steps = int(max_steps or source.steps)
        scores = score_episodes(source, functions, int(count or 1024), int(seed), steps, chunk_size)
    elif chunk_size is not None:
        raise InputError("chunk_size is for random instances, and not for scenarios. Drop it.")
    else:
        scores = _score_scenarios(as_scenarios(source), policies, count, int(seed), max_steps)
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


def _score_scenarios(
    scenarios: list[Scenario],
    policies: Sequence[PolicyLike] | Mapping[str, PolicyLike],
    count: int | None,
    seed: int,
    max_steps: int | None,
) -> dict[str, EpisodeScores]:
    if not scenarios:
        raise InputError("There are no scenarios to compare on.")
    length = {"max_steps": int(max_steps)} if max_steps else {}
    scenarios = [dataclasses.replace(x, parameters={**x.parameters, **length}) for x in scenarios]
    # A scenario's place in its list decides its draw of chance.
    lists = [[one] * int(count) for one in scenarios] if count else [scenarios]
    policies = for_source(policies, scenarios)
    return {
        name: _scores_of([one for some in lists for one in run_all(some, policy, name, seed=seed)])
        for name, policy in named_policies(policies, scenarios[0].mission).items()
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
    (scores,) = score_together([source.replace(steps=steps)], [seed], policies, count, chunk_size)
    for name, score in scores.items():
        warn_of_refusals(name, int(score.refused.sum()))
    return scores


def score_together(
    sources: Sequence[Distribution],
    seeds: Sequence[int],
    policies: Mapping[str, Policy],
    count: int,
    chunk_size: int | None = None,
) -> list[dict[str, EpisodeScores]]:
    """Does `score_episodes` as one batch, for sources that differ only in numbers."""
    kinds, total = (np.float32, bool, np.int32, np.int32), len(sources) * count
    scores = {name: EpisodeScores(*(np.empty(total, x) for x in kinds)) for name in policies}
    notice_changes(sources[0].mission)
    for policy in policies.values():
        require_size(policy, sources[0].teams, sources[0].robots)
    with (
        devices.suited_to(total * math.prod(sources[0].option_shape)),
        tqdm(total=total, unit="episode", disable=None, leave=False) as progress,
    ):
        footprints = [traits_of(policy).footprint for policy in policies.values()]
        tiling = generator.tile_draws(sources[0], total, chunk_size, footprints)
        size = tiling.chunk * workers(tiling)
        for start in range(0, total, size):
            rows = np.arange(start, min(start + size, total))
            numbers = (rows // count).astype(np.int32), (rows % count).astype(np.uint32)
            for name, totals in _totals(tiling, numbers, sources, seeds, policies, chunk_size):
                for column, values in zip(scores[name], totals, strict=True):
                    column[rows] = values
            progress.update(len(rows))
    parts = (slice(start, start + count) for start in range(0, total, count))
    return [{name: take(score, part) for name, score in scores.items()} for part in parts]


def _totals(
    tiling: Tiling,
    numbers: tuple[np.ndarray, np.ndarray],
    sources: Sequence[Distribution],
    seeds: Sequence[int],
    policies: Mapping[str, Policy],
    chunk_size: int | None,
) -> Iterator[tuple[str, Any]]:
    """Yields each policy's totals for some instances, given by their sources and own numbers."""
    on_host = {name: one for name, one in policies.items() if traits_of(one).on_host}
    if compiled := {name: one for name, one in policies.items() if name not in on_host}:
        shared = stack(sources), np.array(seeds), compiled
        yield from zip(compiled, launch_all(_play_on_device, tiling, numbers, *shared), strict=True)
    parts = collections.defaultdict(list)
    for which in np.unique(numbers[0]).tolist() if on_host else ():
        source, seed, indices = sources[which], seeds[which], numbers[1][numbers[0] == which]
        batch = source.batch(seed, len(indices), int(indices[0]), chunk_size)
        keys = keys_if_random(batch, seed, indices)
        for name, policy in on_host.items():
            parts[name].append(play_each(batch, policy, keys, source.steps, chunk_size)[0])
    yield from ((name, concatenate(some)) for name, some in parts.items())


def _play_on_device(
    tiling: Tiling,
    valid: Array,
    numbers: tuple[Array, Array],
    sources: Distribution,
    seeds: Any,
    policies: Mapping[str, Policy],
) -> list[Any]:
    """Draws one launch's instances, and returns each policy's totals. Neither leaves the device."""
    batch, keys = generator.draw_on_device(tiling, valid, numbers, sources, seeds), None
    asking = with_layout(tiling, batch, UNKNOWN), valid, (batch,)
    if takes_keys(batch, lambda: devices.fetch(launch_expects_events(*asking))):
        keys = _event_keys(seeds, *numbers)
    totals = []
    for policy in policies.values():
        warn_if_losses_are_ignored(policy, batch)
        own_tiling = with_layout(tiling, batch, traits_of(policy).footprint)
        totals.append(play_for_totals(own_tiling, valid, (batch, keys), as_player(policy, batch)))
    return totals


@stored_jit
def play_for_totals(
    tiling: Tiling, valid: Array, items: Any, player: PolicyPlayer
) -> tuple[Array, ...]:
    """Plays a batch with its keys to the end, and returns the `Totals`. No rows may be folded."""
    return tuple(play(tiling, valid, player.begin(*items), player)[0].totals)


@stored_jit
def _event_keys(seeds: Array, which: Array, indices: Array) -> Array:
    return event_keys_on_device(seeds[which].astype(np.uint32), indices)
