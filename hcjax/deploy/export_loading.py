"""Finds and compiles an export, without importing what trained it."""

import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.tracing import standard_numerics
from hcjax.deploy.plain_model import Arrays, program_inputs
from hcjax.io.fingerprints import changed_parts
from hcjax.io.storage import cache_folder
from hcjax.missions.mission_fingerprint import RULES, mission_fingerprint
from hcjax.missions.mission_lookup import import_name
from hcjax.old_formats import exports as old_exports
from hcjax.policies import export_files
from hcjax.policies.export_files import DEFAULT_SIZES, WORLD, Export, Size, stored_kind
from hcjax.policies.policy_lookup import locate
from hcjax.policies.policy_table import record_of
from hcjax.runtime.compiling import compiler_options

Compiled = Callable[[Arrays], Any]


def least_size(teams: int, robots: int) -> Size:
    """Returns the smallest default size that holds a scenario, or else the scenario's own."""
    return next((size for size in DEFAULT_SIZES if size.holds(teams, robots)), Size(teams, robots))


def find_export(policy: str, mission: Mission, size: Size, network: str | None = None) -> Path:
    """Returns `policy` if it is the path of an export. Any other is exported, once, to a cache."""
    key = [policy, mission.name, mission_fingerprint(mission), size, jax.__version__, network]
    digest, package = hashlib.sha256(json.dumps(key).encode()), Path(__file__).parents[1]
    sources = sorted([*package.rglob("*.py"), *package.rglob("*.npz")])
    if not record_of(policy):
        if stored_kind(file := locate(policy)) != "policy":
            return file
        sources.append(file)
    for source in sources:
        digest.update(source.read_bytes())
    path = cache_folder() / f"export-{digest.hexdigest()[:16]}.npz"
    # Only Flax could tell whether a user's network has changed, so that is exported every time.
    if network or not path.exists():
        print(f"Exporting {policy} to {path}.", file=sys.stderr)
        flags = [f"--policy={policy}", f"--sizes={size}", f"--out={path}", "--overwrite"]
        flags += [f"--mission={import_name(mission)}"] + [f"--network={network}"] * bool(network)
        # -P keeps the working folder's modules from shadowing installed ones.
        command = [sys.executable, "-P", "-m", "hcjax", "export", *flags]
        # This process may hold the accelerator, and a TPU can be opened only once.
        environment = {**os.environ, "JAX_PLATFORMS": "cpu"}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        if done.returncode:
            raise InputError(done.stderr.strip().removeprefix("hcjax: "))
    return path


def require_same_rules(path: Path, export: Export, mission: Mission) -> None:
    export_files.require_exported_for(path, export, mission.name)
    if changed := changed_parts(export.code, mission_fingerprint(mission), (*RULES, "features")):
        raise InputError(
            f"{path}: the mission has changed ({', '.join(changed)}) since this was exported. "
            "Export it again."
        )


def choose_size(path: Path, export: Export, teams: int, robots: int) -> Size:
    """Returns the export's smallest size that holds a scenario. `path` is for messages."""
    if fitting := [size for size in export.programs if size.holds(teams, robots)]:
        return min(fitting)
    raise InputError(
        f"{path}: holds the sizes {', '.join(map(str, export.programs))}, but the scenario has "
        f"{teams} teams and {robots} robots. "
        f"Run `hcjax export --policy={path} --sizes={Size(teams, robots)} --out=NEW.npz`, "
        "with any --mission."
    )


def compile_decision(
    path: Path, export: Export, size: Size, example: Arrays, features: Sequence[str] = ()
) -> Compiled:
    """Returns the export's decision for a scenario with these features, compiled and run once."""
    if features and WORLD not in export.folders:
        raise InputError(
            f"{path}: this export of format {export.format} cannot honour the scenario's "
            f"{', '.join(features)}. Run `hcjax export --policy={path} --out=NEW.npz`."
        )
    folder = WORLD if features else old_exports.folder_for_plain_scenarios(export.format) or WORLD
    try:
        program = jax.export.deserialize(bytearray(export.folders[folder][size]))
        (inputs,), _ = jax.tree.unflatten(program.in_tree, program.in_avals)

        def decide(arrays: Arrays) -> Arrays:
            return old_exports.with_refusals(program.call(program_inputs(arrays, inputs)))

        return compile_now(decide, example)
    except Exception as error:  # JAX has no one class for a program that it cannot read.
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{path}: JAX {jax.__version__} cannot run what JAX {export.jax_version} exported "
            f"({reason}). Run `hcjax export --policy={path} --out=NEW.npz`."
        ) from None


def compile_now(function: Callable[[Arrays], Any], example: Arrays) -> Compiled:
    """Compiles ahead of time, so that no later call can compile. Other inputs are ignored."""
    names = tuple(example)
    program = standard_numerics(jax.jit(function).lower)(dict(example)).compile(compiler_options())

    def call(arrays: Arrays) -> Any:
        return jax.device_get(program({name: arrays[name] for name in names}))

    call(example)
    return call
