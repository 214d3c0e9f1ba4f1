"""What a worker does: a batch of trials, each one point and one seed, for every policy."""

import contextlib
import dataclasses
import functools
import io
import json
import math
import tempfile
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hcjax.core.errors import HcjaxWarning, InputError
from hcjax.core.policy import Policy
from hcjax.core.trees import by_shape
from hcjax.evaluation import estimates
from hcjax.evaluation.comparison import EpisodeScores, score_together
from hcjax.io.fingerprints import Fingerprint, changed_parts
from hcjax.missions.mission_fingerprint import mission_fingerprint
from hcjax.missions.mission_lookup import get_mission
from hcjax.networks.own_classes import class_fingerprint
from hcjax.policies.policy_fingerprint import built_in_fingerprint, policy_fingerprint
from hcjax.policies.policy_lookup import get_policy
from hcjax.sweeps.search_space import Point, Space

# The policies that a trial trains for itself, with their files in a training run.
TRAINED = {"trained": "policy.npz", "trained-refined": "policy-refined.npz"}
EPISODE_METRICS = ("episode_cost", "relative_cost", "finished", "transfers", "refused")
LABEL_METRICS = ("gain_share", "exact_accuracy")
BUILT_IN = "the built-in policies"

# Past every seed that a flag takes, so that no network is scored on its training instances.
_HELD_OUT = 2**31
_CODE_SEEN: set[str] = set()


@dataclasses.dataclass(frozen=True)
class Job:
    """What the trials of a sweep share.

    Attributes:
      mission: Its name or import path, from the user's flag.
      policies: Their names. Costs are relative to the first.
      files: The content of those that are files, so that a worker needs no shared disk.
      count: Episodes in a trial.
      network: What each trial trains, if anything.
      data: The datasets that it trains on.
      functions: Those of the policies that are the user's functions, from a flag.
      own_network: The user's Flax module, from a flag.
      family: The kind of instance.
      teacher: A built-in policy for a local network to imitate, if not the usual one.
    """

    mission: str
    policies: tuple[str, ...]
    files: Mapping[str, bytes]
    count: int
    network: str | None
    data: tuple[Path, ...]
    functions: tuple[str, ...] = ()
    own_network: str | None = None
    family: str = "default"
    teacher: str | None = None

    def space(self) -> Space:
        return Space(get_mission(self.mission), self.network, self.family)

    def code(self) -> dict[str, Fingerprint | None]:
        """Returns the fingerprints of the code and the weights that no file of the sweep holds."""
        mission = get_mission(self.mission)
        found = {"the mission": mission_fingerprint(mission), BUILT_IN: built_in_fingerprint()}
        for name in self.functions:
            found[f"the policy {name}"] = policy_fingerprint(name, mission)
        if self.own_network:
            found["the network"] = class_fingerprint(self.own_network, mission)
        return found


@dataclasses.dataclass(frozen=True)
class Trial:
    """A point, with every setting's value, and a seed."""

    number: int
    point: int
    seed: int
    settings: Point


Batch = Sequence[Trial]
"""Trials that differ only in numbers, which are played as one batch of episodes."""


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Scores by policy and column, with any trained policies' files and warnings; or an error."""

    scores: dict[str, dict[str, float | None]] = dataclasses.field(default_factory=dict)
    trained: dict[str, bytes] = dataclasses.field(default_factory=dict)
    error: str | None = None
    traceback: str | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def failure(cls, error: BaseException) -> "Outcome":
        summary = " ".join(f"{type(error).__name__}: {error}".split())[:1000]
        return cls(error=summary, traceback="".join(traceback.format_exception(error)))


def in_batches(job: Job, trials: Sequence[Trial], accelerators: int) -> list[Batch]:
    """Groups the trials that differ only in numbers, as many as suit one launch.

    The groups do not depend on which trials are done, so that a resumed sweep rounds alike.
    """
    if job.network:
        return [(trial,) for trial in trials]
    # Few to a batch on a CPU, which gains little by more, and would lose them all in a kill.
    episodes, fewest = (2**18, accelerators) if accelerators else (1024, 16)
    size = max(1, min(episodes // job.count, -(-len(trials) // fewest)))
    space = job.space()
    shapes = by_shape([space.distribution(trial.settings) for trial in trials])
    parts = (part for alike in shapes for part in np.array_split(alike, -(-len(alike) // size)))
    return [tuple(trials[place] for place in part) for part in parts]


def run_batch(job: Job, code: str, chunk_size: int | None, trials: Batch) -> list[Outcome]:
    """`code` is `job.code()` as JSON, from where the sweep was started."""
    try:
        _require_same_code(job, code)
        # The workers' progress bars would scramble the sweep's.
        with (
            contextlib.redirect_stderr(io.StringIO()),
            warnings.catch_warnings(record=True) as seen,
        ):
            warnings.simplefilter("always", HcjaxWarning)
            trained = _train(job, *trials) if job.network else {}
            found = _score(job, trials, {**job.files, **trained}, chunk_size)
    except Exception as error:  # A user's mission may raise anything.
        if len(trials) == 1:
            return [Outcome.failure(error)]
        return [one for trial in trials for one in run_batch(job, code, chunk_size, [trial])]
    said = dict.fromkeys(str(one.message) for one in seen if one.category is HcjaxWarning)
    return [Outcome(scores, trained, warnings=tuple(said)) for scores in found]


def _require_same_code(job: Job, code: str) -> None:
    """A worker that outlives an edit still has the module that it first imported."""
    if code in _CODE_SEEN:
        return
    theirs = json.loads(code)
    for what, ours in job.code().items():
        if changed_parts(theirs[what], ours):
            raise InputError(
                f"This worker has another version of {what}. Update it, and restart it."
            )
    _CODE_SEEN.add(code)


def _train(job: Job, trial: Trial) -> dict[str, bytes]:
    # Orbax and Optax are slow to import, which other sweeps should not pay.
    from hcjax.training.trainers import train

    assert job.network
    space = job.space()
    with tempfile.TemporaryDirectory(prefix="hcjax-") as scratch:
        folder, settings = Path(scratch), dict[str, Any](space.training(trial.settings))
        sources = [space.distribution(trial.settings)] if space.plays else []
        settings |= {"mission": space.mission, "seed": trial.seed, "command": "hcjax sweep"}
        teacher = None if settings.get("method") else job.teacher
        train(folder, job.network, job.data, source=sources, teacher=teacher, **settings)
        wanted = TRAINED.keys() & job.policies
        return {name: (folder / TRAINED[name]).read_bytes() for name in wanted}


def _score(
    job: Job, trials: Batch, files: Mapping[str, bytes], chunk_size: int | None
) -> list[dict[str, dict[str, float | None]]]:
    space = job.space()
    policies = {
        name: _load(name, files.get(name), job.mission, job.own_network) for name in job.policies
    }
    sources = [
        space.distribution(one.settings).replace(steps=int(one.settings["max_steps"]))
        for one in trials
    ]
    seeds = [trial.seed + (_HELD_OUT if job.network else 0) for trial in trials]
    labelled: Mapping[str, Any] = {}
    if job.data:
        from hcjax.evaluation.label_metrics import score_all
        from hcjax.training.datasets import load_dataset

        validation = load_dataset(job.data[0], "validation", mission=space.mission)
        labelled = score_all(validation, policies, chunk_size)

    def columns(name: str, episodes: Mapping[str, EpisodeScores]) -> dict[str, float | None]:
        if not np.isfinite(episodes[name].cost).all():
            raise FloatingPointError(f"An episode of {name} has a cost that is not finite.")
        found = episodes[name].summary(episodes[job.policies[0]])
        return _to_columns(found | {x: labelled[name][x] for x in LABEL_METRICS if labelled})

    scores = score_together(sources, seeds, policies, job.count, chunk_size)
    return [{name: columns(name, episodes) for name in episodes} for episodes in scores]


def _to_columns(metrics: Mapping[str, estimates.Estimate]) -> dict[str, float | None]:
    """Keeps the seven digits that float32 has. None stands for undefined."""
    return {
        column: float(f"{number:.7g}") if math.isfinite(number) else None
        for column, number in estimates.columns(metrics).items()
    }


@functools.lru_cache(32)
def _load(name: str, content: bytes | None, mission: str, network: str | None) -> Policy:
    if content is None:
        return get_policy(name, mission=get_mission(mission))
    with as_file(content) as path:
        return get_policy(path, mission=get_mission(mission), network=network)


@contextlib.contextmanager
def as_file(content: bytes) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="hcjax-") as scratch:
        path = Path(scratch) / "policy.npz"
        path.write_bytes(content)
        yield path
