"""Runs that trained the `gnn-horizon` of format 1, by a method that is gone."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.trees import flatten
from hcjax.io import storage
from hcjax.networks.architecture import require_mission
from hcjax.networks.network_table import training_settings
from hcjax.old_formats.first_horizon import FirstHorizon
from hcjax.policies.policy_files import StoredPolicy, write_policy
from hcjax.runtime import devices
from hcjax.training.run_folders import FORMAT, Run

_NETWORK = "gnn-horizon"


def refuse_retired_run(folder: Path, mission: Mission) -> None:
    """Raises if `folder` holds such a run, once an unfinished one has been given a policy file."""
    if not (folder / "run.json").exists():
        return
    manifest = storage.read_json(folder / "run.json", "training run", FORMAT)
    # Every later run records its code.
    if manifest.get("network") != _NETWORK or "code" in manifest:
        return
    require_mission(manifest["mission"], mission, folder)
    if (folder / "policy.npz").exists():
        learnt = f"--policy={folder} still opens what it had learnt."
    elif step := _write_last_checkpoint(folder, manifest, mission):
        learnt = f"--policy={folder} still opens what it had learnt, up to step {step}."
    else:
        learnt = "It had saved nothing."
    raise InputError(
        f"{folder}: the method that trains {_NETWORK} has changed since this run was started, so "
        f"it cannot go on. {learnt} To train by today's method, choose another path."
    )


def _write_last_checkpoint(folder: Path, manifest: Mapping[str, Any], mission: Mission) -> int:
    """Writes `policy.npz` as the run would have at its end. Returns the step, or 0 for none."""
    settings = training_settings(_NETWORK, manifest["settings"])
    blank = FirstHorizon.from_settings(settings).untrained_variables(mission, jax.random.key(0))
    weights, unravel = ravel_pytree(blank)
    moments = optax.adam(optax.constant_schedule(0.0)).init(weights)
    fresh = {"weights": weights, "optimiser": moments, "step": jnp.zeros((), int)}
    with Run(folder, manifest, overwrite=False) as run:
        state = devices.fetch(run.restore(devices.replicate(fresh)))
        step, arrays = int(state["step"]), flatten(unravel(state["weights"]))
        if step and devices.is_leader():
            origin = {"seed": manifest["seed"], "mixes": manifest["mixes"], "stopped_at": step}
            stored = StoredPolicy(_NETWORK, mission.name, settings, 1, origin, arrays, format=1)
            write_policy(folder / "policy.npz", stored)
    return step
