"""A folder that keeps a teacher's labels, in a file for each pass and mix."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hcjax.core.errors import InputError
from hcjax.io import storage
from hcjax.io.fingerprints import Fingerprint
from hcjax.io.work_folders import claim_folder, working_folder
from hcjax.missions.mission_fingerprint import mission_fingerprint
from hcjax.policies.policy_table import record_of
from hcjax.runtime import devices
from hcjax.training.cohorts import Member

FORMAT = 1
_KIND, _MANIFEST, _EDITION = "set of labels", "labels.json", "teacher's edition"


class Labels(NamedTuple):
    """States that a teacher has labelled. Each array is `[labels, ...]`.

    Attributes:
      episode: Which of the pass's instances each state came from.
      states: The arrays that steps change.
      route: Each robot's team after the steps that the teacher decides, `[labels, steps, robots]`.
    """

    episode: Any
    states: dict[str, Any]
    route: Any


class LabelFolder(NamedTuple):
    """A claimed folder. Only the first host writes to it."""

    path: Path

    def file(self, number: int, mix: int) -> Path:
        return self.path / f"pass-{number:02d}-mix-{mix + 1:02d}.npz"

    def seed_of(self, number: int, mix: int) -> int | None:
        """Returns the seed of the instances that a file labels, if there is such a file."""
        path = self.file(number, mix)
        if not devices.from_leader(np.array(path.exists())):
            return None
        if not isinstance(seed := storage.read_arrays(path, _KIND, FORMAT)[0].get("seed"), int):
            raise _damaged(path)
        return seed

    def write(self, number: int, mix: int, seed: int, labels: Labels) -> None:
        if devices.is_leader():
            header = {"kind": _KIND, "format": FORMAT, "seed": seed}
            arrays = {"episode": labels.episode, "label": labels.route, **labels.states}
            storage.write_arrays(self.file(number, mix), header, arrays)

    def read(self, number: int, mix: int, like: Labels) -> Labels:
        """Returns labels in the shapes and types of `like`."""
        path = self.file(number, mix)
        arrays = storage.read_arrays(path, _KIND, FORMAT)[1]
        with contextlib.suppress(KeyError, IndexError, ValueError):
            if (closed := arrays.get("links/closed")) is not None:
                # A run's link tables are as wide as any of its instances needs.
                slots = like.states["links/closed"].shape[-1]
                arrays["links/closed"] = np.pad(closed, ((0, 0), (0, 0), (0, slots)))[..., :slots]
            found = Labels(arrays.pop("episode"), arrays, arrays.pop("label"))
            fits = jax.tree.map(lambda x, wanted: x.shape == wanted.shape, found, like)
            if jax.tree.all(fits) and np.isin(found.episode, range(len(found.episode))).all():
                return jax.tree.map(lambda x, wanted: x.astype(wanted.dtype), found, like)
        raise _damaged(path)


@contextlib.contextmanager
def label_folder(
    folder: Path, member: Member, teacher: str, code: Fingerprint | None, overwrite: bool
) -> Iterator[LabelFolder]:
    """Holds a folder of labels. Even with `overwrite`, those that suit this run are kept."""
    mission, record = member.sources[0].mission, record_of(teacher)
    edition = max(record.changed_in, default=0) if record else 0
    if not overwrite and (folder / _MANIFEST).exists():
        # A run goes on with its labels, though its teacher has since been improved.
        edition = storage.read_json(folder / _MANIFEST, _KIND, FORMAT).get(_EDITION, edition)
    manifest = {
        "kind": _KIND,
        "format": FORMAT,
        "mission": mission.name,
        "mixes": [source.description for source in member.sources],
        "teacher": teacher,
        _EDITION: edition,
        "decisions": member.settings["decisions"],
        "code": {"the mission": mission_fingerprint(mission), "the teacher": code},
    }
    with contextlib.ExitStack() as stack:
        if devices.is_leader():
            stack.enter_context(
                claim_folder(folder, _MANIFEST, manifest, overwrite, ["pass-*.npz"], reuse=True)
            )
        devices.wait_for_all("labels claimed")
        yield LabelFolder(working_folder(folder, overwrite))


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: damaged: it does not fit its distribution. Delete it.")
