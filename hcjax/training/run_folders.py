"""A training run's folder: its manifest, Orbax checkpoints, and curves for TensorBoard."""

import contextlib
import json
import logging
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypeVar

import jax
import numpy as np
import orbax.checkpoint as ocp
from tensorboardX import SummaryWriter

from hcjax.core.errors import InputError, is_out_of_memory
from hcjax.io import storage
from hcjax.io.work_folders import claim_folder, working_folder
from hcjax.runtime import devices
from hcjax.training.curve_files import CURVE_FILES, Curve, write_curves

FORMAT = 1
SET_OF_RUNS, SEEDS_MANIFEST = "set of training runs", "seeds.json"
_RUN, _MANIFEST = "training run", "run.json"
OUTPUTS = (
    *(_MANIFEST, "checkpoints", "events.out.tfevents.*", "curves.json", *CURVE_FILES),
    *("policy.npz", "policy-refined.npz", SEEDS_MANIFEST, "seed-[0-9]*"),
)
"""What a run or a set of runs may write. Either can replace the other."""
# How TensorStore, which holds the arrays, reports bytes that are wrong, missing or cut short.
_DAMAGE = re.compile(r"(DATA_LOSS|NOT_FOUND|OUT_OF_RANGE|FAILED_PRECONDITION): Error ")
_SPARE_BYTES, _SPARE_BYTES_AN_ARRAY = 2**17, 2**13

State = TypeVar("State")
"""A training method's pytree of weights, optimiser state and counters."""


class Run:
    """Starts a run, or takes up an interrupted one that has the same description.

    Attributes:
      folder: Where to write. With `overwrite`, that replaces an old run when the block ends well.
      curves: The points logged so far.
      saved_step: That of the last checkpoint, or 0.
    """

    def __init__(
        self, folder: Path, description: Mapping[str, Any], overwrite: bool, kept: bool = True
    ) -> None:
        """A run that is not `kept` writes no checkpoints, and no table or picture."""
        self._kept = kept
        manifest = {"kind": _RUN, "format": FORMAT, **description}
        with contextlib.ExitStack() as stack:
            if devices.is_leader():
                stack.enter_context(claim_folder(folder, _MANIFEST, manifest, overwrite, OUTPUTS))
            devices.wait_for_all("run claimed")
            self.folder = working_folder(folder, overwrite)
            self._open(stack)
            self._closing = stack.pop_all()

    def _open(self, stack: contextlib.ExitStack) -> None:
        folder = self.folder
        # Orbax logs a traceback for each error that it also raises.
        logging.getLogger("absl").setLevel(logging.CRITICAL)
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._checkpoints = ocp.CheckpointManager(folder.resolve() / "checkpoints", options=options)
        stack.callback(self._checkpoints.close)
        self.saved_step = self._resumed_at = self._checkpoints.latest_step() or 0
        # Points logged after the last checkpoint will be logged again.
        first_new = self.saved_step and self.saved_step + 1
        self.curves = [point for point in self._read_curves() if point["step"] < first_new]
        self._board = SummaryWriter(
            str(folder), purge_step=first_new, write_to_disk=devices.is_leader()
        )
        stack.callback(self._board.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._closing.__exit__(kind, error, trace)

    @property
    def has_moved(self) -> bool:
        """Whether this call has taken the run any further."""
        return self.saved_step > self._resumed_at

    def restore(self, fresh: State) -> State:
        """Returns the latest checkpoint, on the host and shaped as `fresh`, or else `fresh`."""
        if not self.saved_step:
            return fresh
        placed = jax.tree.map(ocp.utils.to_shape_dtype_struct, devices.replicate(fresh))
        with self._reading():
            found = self._checkpoints.restore(
                self.saved_step, args=ocp.args.StandardRestore(placed)
            )
        return devices.fetch(found)

    def blank_checkpoint(self) -> Any:
        """Returns zeros in the form of the latest checkpoint, as dicts and lists."""
        with self._reading():
            place = self._checkpoints.directory / str(self.saved_step) / "default"
            stored = ocp.StandardCheckpointHandler().metadata(place)
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), stored.tree)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            cause = error.__cause__ or error
            if isinstance(cause, Exception) and is_out_of_memory(cause):
                raise cause from None
            place = self.folder / "checkpoints" / str(self.saved_step)
            reason = str(cause)[:200]
            if isinstance(cause, json.JSONDecodeError | FileNotFoundError) or _DAMAGE.match(reason):
                raise InputError(
                    f"{place}: damaged ({reason}). Delete it to go on from the checkpoint before."
                ) from None
            raise InputError(
                f"{place}: cannot be read ({reason}). Once that is mended, the same command goes "
                "on from it."
            ) from None

    def save(self, step: int, state: State) -> None:
        try:
            if self._kept:
                self._require_room(state)
                placed = devices.replicate(state)
                self._checkpoints.save(step, args=ocp.args.StandardSave(placed), force=True)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as the latter.
            reason = getattr(error, "strerror", None) or str(error).partition(" [")[0][:300]
            raise InputError(
                f"{self.folder / 'checkpoints'}: cannot be written ({reason}). Earlier checkpoints "
                "are kept, and the same command goes on from the last."
            ) from None
        self.saved_step = step

    def _require_room(self, state: State) -> None:
        """Tries the disk first, since on a full one TensorStore's threads print tracebacks."""
        sizes = (getattr(x, "nbytes", 0) + _SPARE_BYTES_AN_ARRAY for x in jax.tree.leaves(state))
        with tempfile.TemporaryFile(dir=self.folder) as trial:
            trial.write(bytes(_SPARE_BYTES + sum(sizes)))

    def log(self, step: int, scalars: Mapping[str, float]) -> None:
        """Adds a point to the curves. Call it before `save` for the same step."""
        self.curves.append({"step": step, **scalars})
        if not devices.is_leader():
            return
        content = {"kind": "training curves", "format": FORMAT, "points": self.curves}
        storage.write_json(self.folder / "curves.json", content)
        for name, value in scalars.items():
            self._board.add_scalar(name, value, step)
        self._board.flush()

    def write_curves(self, seed: int) -> None:
        if self._kept and devices.is_leader():
            write_curves(self.folder, [Curve({"seed": seed}, self.curves)])

    def _read_curves(self) -> list[dict[str, float]]:
        path = self.folder / "curves.json"
        return storage.read_json(path, "training curves", FORMAT)["points"] if path.exists() else []


def stored_settings(folder: Path) -> Any:
    """Returns the settings of the run or the set of runs in a folder, if it holds either."""
    for kind, name in ((_RUN, _MANIFEST), (SET_OF_RUNS, SEEDS_MANIFEST)):
        if (folder / name).is_file():
            return storage.read_json(folder / name, kind, FORMAT).get("settings")
    return None
