"""Labelled datasets: a manifest and shards of instances with their proven optima."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from hcjax.core.errors import InputError, suggest
from hcjax.core.instance import FIELDS, Instance, assemble
from hcjax.core.links import Links, equally_wide
from hcjax.core.mission import Mission
from hcjax.core.own_methods import SAMPLERS
from hcjax.core.settings import COUNT, SEED, Setting, resolve
from hcjax.core.trees import Tree, concatenate, flatten, take
from hcjax.io import storage
from hcjax.io.fingerprints import changed_parts, traces_compare
from hcjax.io.row_tables import Table
from hcjax.io.work_folders import claim_folder, working_folder
from hcjax.missions.generator_defaults import setting_table
from hcjax.missions.mission_fingerprint import LABEL_RULES, RULES, mission_fingerprint
from hcjax.missions.mission_lookup import mission_or_default
from hcjax.old_formats.datasets import missing_site_arrays
from hcjax.runtime import devices, runner
from hcjax.runtime.batches import judge_each, map_instances
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.players import PolicyPlayer
from hcjax.runtime.tiling import Tiling
from hcjax.scenarios.episode_keys import instance_key
from hcjax.scenarios.generator import Distribution, distribution
from hcjax.solvers.exact.exact_policy import Exact
from hcjax.solvers.greedy import greedy

FORMAT = 1
SPLITS = ("train", "validation", "test")
_MANIFEST = "dataset.json"
_MISSION = "the mission"
_LABELS_CHECKED = 64
_TEAMS_A_SHARD, _TEAMS_AT_ONCE = 28_672, 458_752


class Dataset(Tree):
    """Instances with their proven optima.

    Attributes:
      instance: A batch.
      assignment: An optimal next team for each robot, `[batch, robots]`.
      objective: Its `J`, `[batch]`.
    """

    instance: Instance
    assignment: np.ndarray
    objective: np.ndarray


def label(
    source: Distribution,
    seed: int,
    count: int,
    start: int = 0,
    warmup_steps: int = 0,
    chunk_size: int | None = None,
) -> Dataset:
    """Draws and solves instances. Each first runs 0 to `warmup_steps` steps under `greedy`."""
    batch = source.batch(seed, count, start, chunk_size)
    if warmup_steps:
        items = batch, np.arange(start, start + count)
        batch = map_instances(_warm_up, items, chunk_size, jax.random.key(seed), warmup_steps)
    solution = Exact().solve(batch, chunk_size)
    if not solution.optimal.all():
        raise RuntimeError(f"No proof for instance {start + np.argmin(solution.optimal)}.")
    return Dataset(batch, solution.assignment, solution.objective)


def generate(
    out: str | os.PathLike[str],
    source: Distribution | None = None,
    *,
    count: int = 60_000,
    seed: int = 0,
    warmup_steps: int = 0,
    shard_size: int | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
) -> Table:
    """Writes random instances with their proven optima, as `hcjax generate` does.

    After an interruption, the same call goes on.

    Args:
      out: The dataset's folder.
      source: The instances. By default `distribution()`.
      count: How many.
      seed: The random seed.
      warmup_steps: Take each instance from a `greedy` episode, after up to this many steps.
      shard_size: Instances in a file.
      chunk_size: The instances that a device takes at a time.
      overwrite: Replace a dataset in the folder, once the new one is whole.

    Returns:
      One row, with the `folder`, the `mission`, the `count` and the `seed`.
    """
    source = distribution() if source is None else source
    if not isinstance(source, Distribution):
        raise InputError(f"source must come from hcjax.distribution, not be {source!r:.80}.")
    if source.lossy:
        raise InputError("A label is the best assignment, which no message_loss changes. Drop it.")
    limits = {"count": COUNT, "seed": SEED, "shard_size": COUNT}
    limits["warmup_steps"] = Setting(0, high=COUNT.high, whole=True)
    given = {"count": count, "seed": seed, "shard_size": shard_size or 1}
    resolve(limits, {**given, "warmup_steps": warmup_steps})
    folder, count, seed, warmup_steps = Path(out), int(count), int(seed), int(warmup_steps)
    size = shard_size or max(1, _TEAMS_A_SHARD // source.teams)
    code = mission_fingerprint(source.mission)
    manifest = {
        "kind": "dataset",
        "format": FORMAT,
        "mission": source.mission.name,
        "count": count,
        "seed": seed,
        "shard_size": size,
        "warmup_steps": warmup_steps,
        **source.description,
        "code": {_MISSION: code},
    }
    defaults = {name: one.default for name, one in setting_table(source.mission).items()}
    parts = (*LABEL_RULES, *SAMPLERS, *(RULES if warmup_steps else ()))
    with contextlib.ExitStack() as stack:
        if devices.is_leader():
            outputs = ["shard-*.npz"]
            stack.enter_context(
                claim_folder(
                    folder, _MANIFEST, manifest, overwrite, outputs, defaults=defaults, parts=parts
                )
            )
        devices.wait_for_all("dataset claimed")
        folder = working_folder(folder, overwrite)
        written = set(folder.glob("shard-*.npz"))
        if (first := _shard_path(folder, 0)) in written and code:
            _check_rules(folder, read_manifest(folder), _read_shard(first, source.mission))
        devices.wait_for_all("shards listed")
        progress = stack.enter_context(
            tqdm(total=count, desc="Labelling", unit="instance", mininterval=1)
        )
        # An accelerator labels many shards at once. A resumed run takes the same ones together.
        together = size * (
            1 if devices.on_cpu() else max(1, _TEAMS_AT_ONCE // source.teams // size)
        )
        for start in range(0, count, together):
            rows = min(together, count - start)
            paths = {at: _shard_path(folder, (start + at) // size) for at in range(0, rows, size)}
            if missing := {at: path for at, path in paths.items() if path not in written}:
                labelled = label(source, seed, rows, start, warmup_steps, chunk_size)
                for at, path in missing.items() if devices.is_leader() else ():
                    shard = flatten(take(labelled, slice(at, at + size)))
                    storage.write_arrays(path, {"kind": "shard", "format": FORMAT}, shard)
            progress.update(rows)
    return Table(
        [{"folder": str(Path(out)), **{key: manifest[key] for key in ("mission", "count", "seed")}}]
    )


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest = storage.read_json(folder / _MANIFEST, "dataset", FORMAT)
    for key, kind in {"mission": str, "count": int, "shard_size": int}.items():
        if not isinstance(manifest.get(key), kind) or not manifest[key]:
            raise InputError(f"{folder / _MANIFEST}: damaged: {key} is missing or wrong.")
    return manifest


def load_dataset(
    folder: str | os.PathLike[str], split: str = "all", *, mission: Mission | str | None = None
) -> Dataset:
    """Reads a dataset into memory.

    Within each number of teams, of every ten instances in order the first eight are for training,
    the ninth for validation and the tenth for testing.

    Args:
      folder: From `generate`.
      split: `train`, `validation`, `test` or `all`.
      mission: The mission that it was made for, or its name. By default the paper's.

    Returns:
      A batch of instances, with their optimal assignments and objectives.
    """
    folder, mission = Path(folder), mission_or_default(mission)
    if split not in (*SPLITS, "all"):
        raise InputError(f"Unknown split {split!r}. {suggest(split, (*SPLITS, 'all'))}")
    manifest = read_manifest(folder)
    if manifest["mission"] != mission.name:
        raise InputError(
            f"{folder}: made for the mission {manifest['mission']!r}, not {mission.name!r}. "
            "Name it with --mission."
        )
    shards, seen = [], dict[int, int]()
    for number in range(-(-manifest["count"] // manifest["shard_size"])):
        shard = _read_shard(_shard_path(folder, number), mission)
        if not number:
            _check_rules(folder, manifest, shard)
        sizes = shard.instance.teams.valid.sum(axis=1)
        place = np.zeros(len(sizes), int)
        for size, found in zip(*np.unique(sizes, return_counts=True), strict=True):
            place[sizes == size] = seen.get(size, 0) + np.arange(found)
            seen[size] = seen.get(size, 0) + found
        which = np.maximum(place % 10 - 7, 0)
        shards.append(shard if split == "all" else take(shard, which == SPLITS.index(split)))
    return join(shards)


def _check_rules(folder: Path, manifest: dict[str, Any], shard: Dataset) -> None:
    """Raises if the labels were proven under other rules than the mission has now."""
    mission, code = shard.instance.mission, manifest.get("code")
    if not (now := mission_fingerprint(mission)):
        return
    stored = code.get(_MISSION) if isinstance(code, dict) else None
    changed = changed_parts(stored, now, LABEL_RULES)
    # Without a trace to compare, the labels themselves show most changes.
    if not changed and not traces_compare(stored, now):
        changed = _contradicted(take(shard, slice(_LABELS_CHECKED)))
    if changed:
        raise InputError(
            f"{folder}: the mission has changed ({', '.join(changed)}) since these labels were "
            "made. Undo the change, or generate the dataset again."
        )


def _contradicted(some: Dataset) -> list[str]:
    try:
        judged = judge_each(some.instance, some.assignment)
    except (KeyError, TypeError, ValueError):
        return ["its sites"]
    if judged.refused.any():
        return ["value or feasible"]
    size = np.abs(some.objective).mean()
    return [] if np.allclose(judged.objective, some.objective, 2e-5, 2e-6 * size) else ["value"]


def join(parts: list[Dataset]) -> Dataset:
    """Concatenates parts of one distribution, whose link tables may differ in width."""
    links = equally_wide([part.instance.links for part in parts])
    return concatenate(
        [x.replace(instance=x.instance.replace(links=y)) for x, y in zip(parts, links, strict=True)]
    )


@tuned_jit
def _warm_up(tiling: Tiling, valid: Array, items: Any, seed_key: Array, most: int) -> Instance:
    def draw(index: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(instance_key(seed_key, index), 3)
        return jax.random.key_data(key), jax.random.randint(key, (), 0, jnp.add(most, 1))

    keys, steps = jax.vmap(draw)(items[1])
    start = runner.begin(items[0], keys, steps=steps)
    return runner.play(tiling, valid, start, PolicyPlayer(greedy))[0].instance.without_events()


def _shard_path(folder: Path, number: int) -> Path:
    return folder / f"shard-{number:05d}.npz"


def _read_shard(path: Path, mission: Mission) -> Dataset:
    if not path.exists():
        raise InputError(f"{path}: is missing. Run the same `hcjax generate` again to finish it.")
    _, arrays = storage.read_arrays(path, "shard", FORMAT)

    def under(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

    stored = under("instance/")
    try:
        size = stored["teams/valid"].shape
        site: Any = missing_site_arrays(mission, size)
        links = Links(*(stored[f"links/{name}"] for name in ("table", "first_row", "overflow")))
        fields = {x: stored[x.path] for x in FIELDS if x.path in stored or x.default is None}
        instance = assemble(mission, site | under("instance/teams/site/"), links, fields)
        instance = instance.replace(steps_left=np.full(size[0], instance.steps_left))
        return Dataset(instance, arrays["assignment"], arrays["objective"])
    except KeyError as error:
        raise InputError(f"{path}: damaged: it lacks the array {error}.") from None
