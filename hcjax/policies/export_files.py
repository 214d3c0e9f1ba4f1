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

FORMAT = 3
_KIND = "export"
_PROGRAM = re.compile(r"(programs|full_programs|world_programs)/(\d+)x(\d+)")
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
      programs: The decision at each size, as `jax.export` serialises it.
      jax_version: The version that wrote the programs.
      mission: The name of the mission that they are for. It is compared, never imported.
      full_programs: Like `programs`, but they take a few more inputs, and say who was refused.
      world_programs: Like those, and they also take every input of the wider world.
      code: The fingerprint of a user's mission, whose rules the programs hold.
      format: That of the file that it was read from, on which its checksum depends.
    """

    name: str
    trained: Mapping[str, Any] | None
    weights: Mapping[str, np.ndarray]
    programs: Mapping[Size, bytes]
    jax_version: str
    mission: str
    full_programs: Mapping[Size, bytes] = dataclasses.field(default_factory=dict)
    world_programs: Mapping[Size, bytes] = dataclasses.field(default_factory=dict)
    code: Fingerprint | None = None
    format: int = FORMAT

    @property
    def header(self) -> dict[str, Any]:
        header = {"name": self.name, "trained": self.trained, "jax_version": self.jax_version}
        return (
            header if self.format == 1 else {**header, "mission": self.mission, "code": self.code}
        )

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {_WEIGHTS + name: np.asarray(array) for name, array in self.weights.items()} | {
            f"{kind}/{size}": np.frombuffer(program, np.uint8)
            for kind in ("programs", "full_programs", "world_programs")
            for size, program in getattr(self, kind).items()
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

    def programs(kind: str) -> dict[Size, bytes]:
        matches = ((_PROGRAM.fullmatch(name), array) for name, array in arrays.items())
        return {Size(int(m[2]), int(m[3])): x.tobytes() for m, x in matches if m and m[1] == kind}

    export = Export(
        name=header.get("name", ""),
        trained=header.get("trained"),
        weights={
            name.removeprefix(_WEIGHTS): array
            for name, array in arrays.items()
            if name.startswith(_WEIGHTS)
        },
        programs=programs("programs"),
        jax_version=header.get("jax_version", ""),
        # Format 1 had no other mission.
        mission=header.get("mission", "fire"),
        full_programs=programs("full_programs"),
        world_programs=programs("world_programs"),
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
