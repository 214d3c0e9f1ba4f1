"""Trains a network, and writes its policy files."""

import contextlib
import functools
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.settings import COUNT, MAX_STEPS, SEED, resolve
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import flatten
from hcjax.io import inputs
from hcjax.io.fingerprints import text_digest
from hcjax.io.row_tables import Table
from hcjax.missions.mission_lookup import mission_or_default
from hcjax.networks.architecture import require_mission
from hcjax.networks.network_table import (
    METHODS,
    build_network,
    is_own,
    network_record,
)
from hcjax.networks.own_classes import imported_record
from hcjax.networks.user_network import network_class
from hcjax.old_formats.policies import refuse_retired
from hcjax.old_formats.runs import refuse_retired_run
from hcjax.policies.policy_files import StoredPolicy, code_of, unflatten, write_policy
from hcjax.policies.policy_lookup import PolicyLike, find_policy
from hcjax.policies.policy_table import TEACHER
from hcjax.runtime import devices
from hcjax.scenarios.generator import Distribution, distribution
from hcjax.training import imitation, policy_iteration
from hcjax.training.datasets import read_manifest
from hcjax.training.episode_learning import learn_from_episodes
from hcjax.training.ppo import Ppo
from hcjax.training.run_folders import Run
from hcjax.training.teaching import find_teacher, teaching
from hcjax.training.training_instances import with_length

TRADING_ROUNDS = 4

PathLike = str | os.PathLike[str]
Variables = dict[str, Any]
"""A network's weights and normalisation, nested as Flax has them."""


@standard_numerics
def train(
    out: PathLike,
    network: str | type = "gnn-paper",
    data: PathLike | Sequence[PathLike] = (),
    *,
    source: Distribution | Sequence[Distribution] = (),
    mission: Mission | str | None = None,
    seed: int = 0,
    checkpoint_every: int = 1000,
    overwrite: bool = False,
    command: str = "",
    start_from: PathLike | None = None,
    teacher: PolicyLike | None = None,
    labels: PathLike | None = None,
    **settings: float | str,
) -> Table:
    """Trains a network, as `hcjax train` does. After an interruption, the same call goes on.

    Args:
      out: The run's folder. It gets `policy.npz`, which `get_policy(out)` loads.
      network: A built-in network's name, or a Flax module of your own, as a class or its path.
      data: Dataset folders, for a network that learns from labels.
      source: Distributions, for one that learns from episodes. By default the mission's own.
      mission: A mission or its name. By default that of `source`, or else the paper's.
      seed: Seeds the weights and the order.
      checkpoint_every: Steps between checkpoints.
      overwrite: Replace a run in the folder, once the new one has finished.
      command: How the run was started, for the policy file's header.
      start_from: For a network that learns from episodes, a policy of the same shape, by name or
        path, whose weights it goes on from.
      teacher: The policy that a local network imitates. By default `planner`.
      labels: A folder that keeps the teacher's decisions for later runs, and is never replaced.
        By default in `out`.
      **settings: Any flag of `hcjax train` that the network has, such as `epochs` or `method`.

    Returns:
      The training curves, a row for each point.
    """
    folders = [Path(one) for one in ([data] if isinstance(data, str | os.PathLike) else data)]
    sources = [source] if isinstance(source, Distribution) else list(source)
    mission = mission_or_default(sources[0].mission if sources and mission is None else mission)
    counts = {"seed": SEED, "checkpoint_every": COUNT}
    resolve(counts, {"seed": seed, "checkpoint_every": checkpoint_every})
    name, values, architecture = _build(network, settings)
    record = network_record(name, values)
    plays_episodes = record.learns_from == "episodes"
    _require_what_it_learns_from(name, plays_episodes, folders, sources, start_from)
    if any(one.mission != mission for one in sources):
        raise InputError("Every distribution in source must be of the one mission.")
    imitates = record.is_local and METHODS[int(values["method"])] == "imitation"
    if (teacher or labels) and not imitates:
        raise InputError("Only a local network's imitation takes a --teacher or --labels.")
    if record.is_local and not imitates and "decisions" in settings:
        raise InputError("--decisions counts a teacher's labels, and ppo has no teacher. Drop it.")

    if plays_episodes and not overwrite:
        refuse_retired_run(Path(out), mission)
    code = code_of(architecture, mission)
    description = {"network": name, "mission": mission.name, "seed": seed, "settings": values}
    origin: dict[str, Any] = {"command": command, "seed": seed, "code": code}
    # The folder stays claimed until the policy files are in it.
    with contextlib.ExitStack() as stack:
        kept_labels = [Path(labels), Path(labels, "labels.json")] if labels else []
        stack.enter_context(inputs.protecting([*folders, *kept_labels]))

        @functools.cache
        def open_run() -> Run:
            return stack.enter_context(Run(Path(out), {**description, "code": code}, overwrite))

        if plays_episodes:
            sources = sources or [distribution(mission=mission)]
            # A family keeps its own length beside others, for which max_steps is then meant.
            if "max_steps" in settings and all(x.steps != MAX_STEPS.default for x in sources):
                sources = [one.replace(steps=int(values["max_steps"])) for one in sources]
            description["mixes"] = origin["mixes"] = [one.description for one in sources]
            sources = [with_length(one, values) for one in sources]
            untrained = jax.jit(functools.partial(architecture.untrained_variables, mission))
            policy_with = functools.partial(architecture.as_policy, mission.name, 0)
            start = untrained(jax.random.key(seed))
            if start_from:
                start, origin["start_from"] = _trained_start(os.fspath(start_from), mission, start)
                description["start_from"] = text_digest(ravel_pytree(start)[0].tobytes())
            loop_arguments = sources, values, seed, checkpoint_every
            if not record.is_local:
                variables = policy_iteration.iterate_policy(
                    open_run(), policy_with, start, *loop_arguments
                )
            elif imitates:
                chosen = find_teacher(teacher or TEACHER, sources, type(architecture.network))
                description["teacher"] = origin["teacher"] = chosen.name
                run, folder = open_run(), Path(labels or Path(out, "labels"))
                replace = overwrite and not labels
                with teaching(chosen, folder, sources, values, seed, replace) as method:
                    variables = learn_from_episodes(
                        run, method, policy_with(start), *loop_arguments
                    )
            else:
                ppo = Ppo(sources, int(values["steps"]), seed)
                variables = learn_from_episodes(
                    open_run(), ppo, policy_with(start), *loop_arguments
                )
            rounds_by_file = {"policy.npz": 0}
        else:
            origin["data"] = [read_manifest(folder) for folder in folders]
            # By their manifests, so that a run still resumes after the data moves.
            description["data"] = [
                text_digest(json.dumps(x, sort_keys=True)) for x in origin["data"]
            ]
            variables = imitation.imitate(
                open_run, folders, mission, architecture, values, seed, checkpoint_every
            )
            rounds_by_file = {"policy.npz": 0, "policy-refined.npz": TRADING_ROUNDS}
        for file, rounds in rounds_by_file.items() if devices.is_leader() else ():
            stored = StoredPolicy(name, mission.name, values, rounds, origin, flatten(variables))
            write_policy(open_run().folder / file, stored)
        return Table(open_run().curves)


def _require_what_it_learns_from(
    name: str,
    plays_episodes: bool,
    data: list[Path],
    sources: list[Distribution],
    start: PathLike | None,
) -> None:
    if plays_episodes and data:
        raise InputError(f"{name} learns from episodes that it plays. Drop --data.")
    if not plays_episodes and (sources or not data):
        raise InputError(f"{name} learns from labels. Give it only --data, from `hcjax generate`.")
    if not plays_episodes and start:
        raise InputError(f"{name} learns from labels, and always starts afresh. Drop --start_from.")


def _trained_start(
    name: str, mission: Mission, untrained: Variables
) -> tuple[Variables, Mapping[str, object]]:
    """Returns a policy's variables and their origin, once they are seen to fit `untrained`."""
    _, stored = find_policy(name, mission)
    if stored is None:
        raise InputError(f"{name} has no weights for {mission.name!r} to start from.")
    require_mission(stored.mission, mission, Path(name))
    reason = "whose layers training does not use. --policy still opens it. Drop --start_from."
    refuse_retired(name, stored.network, stored.format, reason)
    if jax.tree.map(np.shape, dict(stored.arrays)) != jax.tree.map(np.shape, flatten(untrained)):
        shape = " ".join(f"--{key}={stored.settings[key]:g}" for key in ("width", "rounds"))
        raise InputError(f"{name} has another shape: that of --network={stored.network} {shape}.")
    return unflatten(stored.arrays), stored.origin


def _build(
    network: str | type, given: Mapping[str, float | str]
) -> tuple[str, dict[str, float], Any]:
    """Returns a network's name, all its settings and its `Architecture`."""
    settings = resolve(imported_record(network).settings, given)
    if isinstance(network, str) and not is_own(network):
        return network, settings, build_network(network, settings)
    own = network_class(network)
    name = f"{own.__module__}:{own.__qualname__}"
    return name, settings, build_network(name, settings, own)
