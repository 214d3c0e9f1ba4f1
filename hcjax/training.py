"""Trains a network by name, and writes the policy files."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from hcjax.core.mission import Mission
from hcjax.errors import InputError
from hcjax.learning import imitation
from hcjax.learning.config import training_settings
from hcjax.learning.dataset import read_manifest
from hcjax.policies.files import StoredPolicy, flatten, write_policy

TRADING_ROUNDS = 4


def train_policy(
    folder: Path,
    network: str,
    data: Sequence[Path],
    mission: Mission,
    settings: Mapping[str, float],
    seed: int,
    *,
    command: str = "",
    checkpoint_every: int = 1000,
    overwrite: bool = False,
) -> list[dict[str, float]]:
    """Writes `policy.npz`, and `policy-refined.npz` with trading added. Returns the curves."""
    settings = training_settings(network, settings)
    if not data:
        raise InputError(f"{network} learns from labels. Give --data, from `hcjax generate`.")
    variables, curves = imitation.train(
        folder,
        data,
        mission,
        network,
        settings,
        seed,
        checkpoint_every=checkpoint_every,
        overwrite=overwrite,
    )
    origin = {"command": command, "seed": seed, "data": [read_manifest(path) for path in data]}
    stored = StoredPolicy(network, mission.name, settings, 0, origin, flatten(variables))
    write_policy(folder / "policy.npz", stored)
    refined = dataclasses.replace(stored, trading_rounds=TRADING_ROUNDS)
    write_policy(folder / "policy-refined.npz", refined)
    return curves
