"""Export files: compiled decisions, beside all that is needed to make them again.

Reading one needs neither JAX nor Flax.
"""

import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcjax.core.errors import InputError
from hcjax.io import storage
from hcjax.io.fingerprints import Fingerprint
from hcjax.old_formats import exports as old_exports

FORMAT = 4
SHORT, WORLD = "programs", "world_programs"
"""The folders of the programs with the fewest inputs, and of those that take every one."""
_KIND = "export"
_PROGRAM = re.compile(r"(\w*programs)/(\d+)x(\d+)")
_WEIGHTS = "weights/"


class Size(NamedTuple):
    """The most teams and robots that a compiled decision takes."""

    teams: int
    robots: int

    def __str__(self) -> str:
        return f"{self.teams}x{self.robots}"

    def holds(self, teams: int, robots: int) -> bool:
        return teams <= self.teams and robots <= self.robots


DEFAULT_SIZES = (Size(8, 32), Size(16, 64))


@dataclasses.dataclass(frozen=True)
class Export:
    """What an export file holds.

    Attributes:
      name: The policy's name. For a search, this says all.
      trained: A trained policy's header, or None for a search.
      weights: A trained policy's variables, by their path.
      folders: For `SHORT` and `WORLD`, the decision at each size, as `jax.export` serialises it.
      jax_version: The version that wrote the programs.
      mission: The name of the mission that they are for. It is compared, never imported.
      code: The fingerprint of a user's mission, whose rules the programs hold.
      format: That of the file that it was read from, on which its checksum depends.
    """

    name: str
    trained: Mapping[str, Any] | None
    weights: Mapping[str, np.ndarray]
    folders: Mapping[str, Mapping[Size, bytes]]
    jax_version: str
    mission: str
    code: Fingerprint | None = None
    format: int = FORMAT

    @property
    def programs(self) -> Mapping[Size, bytes]:
        """The `SHORT` programs. Every other folder has the same sizes."""
        return self.folders.get(SHORT, {})

    @property
    def header(self) -> dict[str, Any]:
        keys = "name", "trained", "jax_version", "mission", "code"
        return old_exports.as_written({key: getattr(self, key) for key in keys}, self.format)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {_WEIGHTS + name: np.asarray(array) for name, array in self.weights.items()} | {
            f"{folder}/{size}": np.frombuffer(program, np.uint8)
            for folder, programs in self.folders.items()
            for size, program in programs.items()
        }

    @property
    def checksum(self) -> str:
        """The SHA-256 of the content."""
        digest = hashlib.sha256(json.dumps(self.header, sort_keys=True).encode())
        for name, array in sorted(self.arrays.items()):
            digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
        return digest.hexdigest()


def write_export(path: Path, export: Export) -> None:
    header = {"kind": _KIND, "format": export.format, "sha256": export.checksum, **export.header}
    storage.write_arrays(path, header, export.arrays)


def read_export(path: Path) -> Export:
    header, arrays = storage.read_arrays(path, _KIND, FORMAT)
    header, folders = old_exports.completed(header), dict[str, dict[Size, bytes]]()
    for name, array in arrays.items():
        if match := _PROGRAM.fullmatch(name):
            folders.setdefault(match[1], {})[Size(int(match[2]), int(match[3]))] = array.tobytes()
    export = Export(
        name=header.get("name", ""),
        trained=header.get("trained"),
        weights={
            name.removeprefix(_WEIGHTS): array
            for name, array in arrays.items()
            if name.startswith(_WEIGHTS)
        },
        folders=folders,
        jax_version=header.get("jax_version", ""),
        mission=header.get("mission", ""),
        code=header.get("code"),
        format=header["format"],
    )
    if export.checksum != header.get("sha256"):
        raise InputError(f"{path}: damaged: its checksum is wrong. Copy or export it again.")
    return export


def require_exported_for(path: Path, export: Export, mission: str) -> None:
    if export.mission != mission:
        raise InputError(
            f"{path} was exported for the mission {export.mission!r}, not {mission!r}. "
            "Name that mission with --mission, or export a policy for this one."
        )


def stored_kind(path: Path) -> str | None:
    """Returns the kind of thing that an `.npz` file says it holds, or None if it cannot say."""
    try:
        with np.load(path) as archive:
            return json.loads(archive["header.json"])["kind"]
    except Exception:  # The file's proper reader will say what is wrong with it.
        return None
