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
from hcjax.networks.network_table import TRACED
from hcjax.networks.own_classes import class_fingerprint
from hcjax.policies.policy_fingerprint import built_in_fingerprint, policy_fingerprint
from hcjax.policies.policy_lookup import get_policy
from hcjax.scenarios.generator import Distribution
from hcjax.sweeps.search_space import Point, Space

# The policies that a trial trains for itself, with their files in a training run.
TRAINED = {"trained": "policy.npz", "trained-refined": "policy-refined.npz"}
EPISODE_METRICS = ("episode_cost", "relative_cost", "finished", "transfers", "refused")
LABEL_METRICS = ("gain_share", "exact_accuracy")
BUILT_IN = "the built-in policies"

# Every trained network is scored on this seed's episodes. No flag takes it, so none saw them.
_HELD_OUT = 2**31
# A kill loses the trainings that a worker has in hand.
_MOST_TRAININGS = 64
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
"""Trials that differ only in numbers, which are trained together and played as one batch."""


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Scores by policy and column, or an error, with any trained policies, curves and warnings."""

    scores: dict[str, dict[str, float | None]] = dataclasses.field(default_factory=dict)
    trained: dict[str, bytes] = dataclasses.field(default_factory=dict)
    error: str | None = None
    traceback: str | None = None
    warnings: tuple[str, ...] = ()
    curves: Sequence[Mapping[str, float]] = ()

    @classmethod
    def failure(cls, error: BaseException) -> "Outcome":
        summary = " ".join(f"{type(error).__name__}: {error}".split())[:1000]
        return cls(error=summary, traceback="".join(traceback.format_exception(error)))


def in_batches(job: Job, trials: Sequence[Trial], accelerators: int) -> list[Batch]:
    """Groups the trials that differ only in numbers, as many as suit one launch.

    The groups do not depend on which trials are done, so that a resumed sweep rounds alike.
    """
    space = job.space()
    if not job.network:
        # Few to a batch on a CPU, which gains little by more, and would lose them all in a kill.
        episodes, fewest = (2**18, accelerators) if accelerators else (1024, 16)
        most = episodes // job.count
    else:
        most, fewest = (_MOST_TRAININGS, accelerators) if accelerators else (1, 1)
    size = max(1, min(most, -(-len(trials) // fewest)))
    shapes = by_shape([_compiled_for(space, trial) for trial in trials])
    parts = (part for alike in shapes for part in np.array_split(alike, -(-len(alike) // size)))
    return [tuple(trials[place] for place in part) for part in parts]


def _compiled_for(space: Space, trial: Trial) -> dict[Any, Distribution]:
    """Returns a pytree whose structure is the same for trials that share their programs."""
    fixed = tuple(x for x in space.training(trial.settings).items() if x[0] not in TRACED)
    return {fixed: space.distribution(trial.settings)}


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
            if job.network:
                found = _train_and_score(job, trials, chunk_size)
            else:
                found = [Outcome(x) for x in _score(job, trials, job.files, chunk_size)]
    except Exception as error:  # A user's mission may raise anything.
        if len(trials) == 1:
            return [Outcome.failure(error)]
        return [one for trial in trials for one in run_batch(job, code, chunk_size, [trial])]
    said = dict.fromkeys(str(one.message) for one in seen if one.category is HcjaxWarning)
    return [dataclasses.replace(one, warnings=(*one.warnings, *said)) for one in found]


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


def _train_and_score(job: Job, trials: Batch, chunk_size: int | None) -> list[Outcome]:
    # Orbax and Optax are slow to import, which other sweeps should not pay.
    from hcjax.training.cohorts import Member
    from hcjax.training.trainer import Course, Trained, Trainer

    def outcome(trial: Trial, member: Member, trained: Trained) -> Outcome:
        if trained.error:
            return Outcome(error=trained.error, curves=trained.curves)
        wanted = TRAINED.keys() & job.policies
        files = {name: (member.folder / TRAINED[name]).read_bytes() for name in wanted}
        try:
            (scores,) = _score(job, [trial], {**job.files, **files}, chunk_size)
        except FloatingPointError as error:
            return dataclasses.replace(Outcome.failure(error), curves=trained.curves)
        doubts = (trained.warning,) if trained.warning else ()
        return Outcome(scores, files, warnings=doubts, curves=trained.curves)

    assert job.network
    space = job.space()
    with tempfile.TemporaryDirectory(prefix="hcjax-") as scratch:
        members = [
            Member(
                Path(scratch, str(trial.number)),
                trial.seed,
                space.training(trial.settings),
                [_source(space, trial)] if space.plays else [],
            )
            for trial in trials
        ]
        teacher = None if members[0].settings.get("method") else job.teacher
        course = Course(
            job.network, space.mission, job.data, teacher, command="hcjax sweep", kept=False
        )
        found = Trainer(course, members[0]).train(members)
        return [outcome(*one) for one in zip(trials, members, found, strict=True)]


def _source(space: Space, trial: Trial) -> Distribution:
    return space.distribution(trial.settings).replace(steps=int(trial.settings["max_steps"]))


def _score(
    job: Job, trials: Batch, files: Mapping[str, bytes], chunk_size: int | None
) -> list[dict[str, dict[str, float | None]]]:
    space = job.space()
    policies = {
        name: _load(name, files.get(name), job.mission, job.own_network) for name in job.policies
    }
    sources = [_source(space, trial) for trial in trials]
    seeds = [_HELD_OUT if job.network else trial.seed for trial in trials]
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
