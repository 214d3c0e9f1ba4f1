"""Checkpoints that hold a method's own state, and runs of the `gnn-horizon` of format 1."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.trees import PyTree, flatten, updated
from hcjax.io import storage
from hcjax.networks.architecture import require_mission
from hcjax.networks.network_table import training_settings
from hcjax.old_formats.first_horizon import FirstHorizon
from hcjax.policies.policy_files import StoredPolicy, write_policy
from hcjax.runtime import devices
from hcjax.training.optimisers import in_stacks
from hcjax.training.run_folders import FORMAT, Run

_NETWORK = "gnn-horizon"


def from_earlier_checkpoint(run: Run, fresh: Mapping[str, Any], unit: int) -> dict[str, Any]:
    """Returns an earlier form of checkpoint as today's, or nothing if it is today's already.

    A step of `gnn-horizon` is `unit` of the optimiser's.
    """
    if not run.saved_step or "diverged" in (blank := run.blank_checkpoint()):
        return {}
    old = run.restore(blank)
    if "variables" in old:
        found = {"params": old["variables"].pop("params"), "fixed": old["variables"]}
        found["totals"] = old["totals"]
    elif "weights" in old:
        unravel = ravel_pytree(fresh["params"])[1]
        found = {"params": unravel(old["weights"])}
        old["optimiser"] = jax.tree.map(lambda x: unravel(x) if x.ndim else x, old["optimiser"])
    else:
        # The features' statistics were not saved, but follow from the seed.
        found = {"params": old["params"]}
    found["step"] = old["step"] * unit
    found["optimiser"] = _with_moments(fresh["optimiser"], old["optimiser"], found)
    return jax.device_get({**fresh, **found})


def _with_moments(fresh: PyTree, old: PyTree, state: Mapping[str, Any]) -> PyTree:
    """Moves the moments to today's optimiser, which nests them otherwise and stacks Muon's."""

    def name(path: str) -> str:
        return re.sub(r"^.*?/(mu|nu)/", r"\1/", path)

    moments = {name(path): x for path, x in flatten(old).items()}
    matrices = [
        moments[f"mu/{path}"] for path, x in flatten(state["params"]).items() if x.ndim == 2
    ]
    moments |= {f"mu/{number}": x for number, x in enumerate(in_stacks(matrices)[0])}
    counts = {path: state["step"] for path in flatten(fresh) if path.endswith("/count")}
    found = {path: moments[name(path)] for path in flatten(fresh) if name(path) != path}
    return updated(fresh, counts | found)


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
        state = run.restore(fresh)
        step, arrays = int(state["step"]), flatten(unravel(state["weights"]))
        if step and devices.is_leader():
            origin = {"seed": manifest["seed"], "mixes": manifest["mixes"], "stopped_at": step}
            stored = StoredPolicy(_NETWORK, mission.name, settings, 1, origin, arrays, format=1)
            write_policy(folder / "policy.npz", stored)
    return step
