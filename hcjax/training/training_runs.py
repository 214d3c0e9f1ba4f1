"""`hcjax.train`: one run, or a run for each of several seeds."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from hcjax.core.errors import HcjaxWarning, InputError
from hcjax.core.mission import Mission
from hcjax.core.settings import COUNT, MAX_STEPS, SEED, resolve
from hcjax.io import inputs
from hcjax.io.row_tables import Table
from hcjax.io.work_folders import claim_folder, working_folder
from hcjax.missions.mission_lookup import mission_or_default
from hcjax.networks.network_table import METHODS, NetworkRecord
from hcjax.networks.own_classes import imported_record
from hcjax.old_formats.runs import refuse_retired_run
from hcjax.policies.policy_lookup import PolicyLike
from hcjax.runtime import devices
from hcjax.scenarios.generator import Distribution, distribution
from hcjax.training import run_folders
from hcjax.training.cohorts import Member
from hcjax.training.curve_files import Curve, write_curves
from hcjax.training.trainer import Course, PathLike, Trained, Trainer

# A step of 64 examples is mostly the launching of kernels, so an accelerator takes a larger batch,
# and then needs fewer steps.
_ON_AN_ACCELERATOR = {"batch_size": 4, "steps": 0.5}


def train(
    out: PathLike,
    network: str | type = "gnn-paper",
    data: PathLike | Sequence[PathLike] = (),
    *,
    source: Distribution | Sequence[Distribution] = (),
    mission: Mission | str | None = None,
    seed: int = 0,
    seeds: Sequence[int] = (),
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
      seeds: Several to train together, in place of `seed`. Each gets a run of its own in `out`,
        such as `seed-0`.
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
      The training curves, a row for each point, from step 0. With `seeds`, each has its `seed`.
    """
    folders = [Path(one) for one in ([data] if isinstance(data, str | os.PathLike) else data)]
    sources = [source] if isinstance(source, Distribution) else list(source)
    mission = mission_or_default(sources[0].mission if sources and mission is None else mission)
    resolve({"checkpoint_every": COUNT}, {"checkpoint_every": checkpoint_every})
    out, several, record = Path(out), _checked_seeds(seed, seeds), imported_record(network)
    values = _suited_settings(record, settings, None if overwrite else out)
    if record.is_local and METHODS[int(values["method"])] == "ppo" and "decisions" in settings:
        raise InputError("--decisions counts a teacher's labels, and ppo has no teacher. Drop it.")
    if record.learns_from == "episodes":
        sources = sources or [distribution(mission=mission)]
        # A family keeps its own length beside others, for which max_steps is then meant.
        if "max_steps" in settings and all(x.steps != MAX_STEPS.default for x in sources):
            sources = [one.replace(steps=int(values["max_steps"])) for one in sources]
        if not overwrite:
            refuse_retired_run(out, mission)

    kept_labels = [Path(labels), Path(labels, "labels.json")] if labels else []
    with inputs.protecting([*folders, *kept_labels]):
        shared = folders, teacher, labels, start_from, int(checkpoint_every), command
        member = Member(out, int(seed), values, sources)
        trainer = Trainer(Course(network, mission, *shared), member)
        if several:
            return _train_seeds(trainer, member, several, overwrite)
        (trained,) = trainer.train([member], overwrite)
    _report({"": trained})
    return Table(trained.curves)


def _train_seeds(trainer: Trainer, example: Member, seeds: Sequence[int], overwrite: bool) -> Table:
    shared = {name: x for name, x in trainer.description(example).items() if name != "seed"}
    manifest = {"kind": run_folders.SET_OF_RUNS, "format": run_folders.FORMAT, **shared}
    with contextlib.ExitStack() as stack:
        if devices.is_leader():
            claim = example.folder, run_folders.SEEDS_MANIFEST, manifest, overwrite
            stack.enter_context(claim_folder(*claim, run_folders.OUTPUTS))
        devices.wait_for_all("seeds claimed")
        folder = working_folder(example.folder, overwrite)
        members = [example._replace(folder=folder / f"seed-{x}", seed=x) for x in seeds]
        found = dict(zip(seeds, trainer.train(members), strict=True))
        if devices.is_leader():
            write_curves(folder, [Curve({"seed": x}, one.curves) for x, one in found.items()])
        _report({f"Seed {seed}: ": one for seed, one in found.items()})
    return Table({"seed": seed, **point} for seed, one in found.items() for point in one.curves)


def _report(found: Mapping[str, Trained]) -> None:
    """Warns of each doubt, and raises if any member failed. The keys start their sentences."""
    for name, one in found.items():
        if one.warning:
            warnings.warn(f"{name}{one.warning}", HcjaxWarning, stacklevel=3)
    if errors := [f"{name}{one.error}" for name, one in found.items() if one.error]:
        others = ["The other seeds are whole."] * (len(errors) < len(found))
        raise InputError("\n".join([*errors, *others]))


def _checked_seeds(seed: int, seeds: Sequence[int]) -> list[int]:
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        raise InputError(f"seeds must be a list, such as [0, 1, 2], not {seeds!r:.80}.")
    first, *found = (int(resolve({"seed": SEED}, {"seed": x})["seed"]) for x in (seed, *seeds))
    if first and found:
        raise InputError("Give --seed or --seeds, not both.")
    if twice := [x for x in dict.fromkeys(found) if found.count(x) > 1]:
        raise InputError(f"--seeds has {twice[0]} twice. The same seed gives the same run.")
    return found


def _suited_settings(
    record: NetworkRecord, given: Mapping[str, float | str], begun: Path | None
) -> dict[str, float]:
    """Returns every setting. A run that was `begun` on another kind of device keeps its sizes."""
    usual = resolve(record.settings, given)
    if not record.is_local or "batch_size" in given:
        return usual
    wide = usual | {x: usual[x] * k for x, k in _ON_AN_ACCELERATOR.items() if x not in given}
    if begun and (stored := run_folders.stored_settings(begun)) in (usual, wide):
        return dict(stored)
    return usual if devices.on_cpu() else wide
