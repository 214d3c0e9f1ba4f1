"""A training run's folder: its manifest, Orbax checkpoints, and curves for TensorBoard."""

import contextlib
import json
import logging
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypeVar

import jax
import orbax.checkpoint as ocp
from tensorboardX import SummaryWriter

from hcjax.core.errors import InputError, is_out_of_memory
from hcjax.io import storage
from hcjax.io.work_folders import claim_folder, working_folder
from hcjax.runtime import devices

FORMAT = 1
_OUTPUTS = (
    "checkpoints",
    "events.out.tfevents.*",
    "curves.json",
    "policy.npz",
    "policy-refined.npz",
)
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
    """

    def __init__(self, folder: Path, description: Mapping[str, Any], overwrite: bool) -> None:
        manifest = {"kind": "training run", "format": FORMAT, **description}
        with contextlib.ExitStack() as stack:
            if devices.is_leader():
                stack.enter_context(claim_folder(folder, "run.json", manifest, overwrite, _OUTPUTS))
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
        self._resumed_at = self._checkpoints.latest_step() or 0
        # Points logged after the last checkpoint will be logged again.
        self.curves = [point for point in self._read_curves() if point["step"] <= self._resumed_at]
        self._board = SummaryWriter(
            str(folder), purge_step=self._resumed_at + 1, write_to_disk=devices.is_leader()
        )
        stack.callback(self._board.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._closing.__exit__(kind, error, trace)

    def restore(self, fresh: State) -> State:
        """Returns the latest checkpoint, placed on devices as `fresh` is, or else `fresh`."""
        if not self._resumed_at:
            return fresh
        placed = jax.tree.map(ocp.utils.to_shape_dtype_struct, fresh)
        try:
            return self._checkpoints.restore(
                self._resumed_at, args=ocp.args.StandardRestore(placed)
            )
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            cause = error.__cause__ or error
            if isinstance(cause, Exception) and is_out_of_memory(cause):
                raise cause from None
            place = self.folder / "checkpoints" / str(self._resumed_at)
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
            self._require_room(state)
            self._checkpoints.save(step, args=ocp.args.StandardSave(state), force=True)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as the latter.
            reason = getattr(error, "strerror", None) or str(error).partition(" [")[0][:300]
            raise InputError(
                f"{self.folder / 'checkpoints'}: cannot be written ({reason}). Earlier checkpoints "
                "are kept, and the same command goes on from the last."
            ) from None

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

    def _read_curves(self) -> list[dict[str, float]]:
        path = self.folder / "curves.json"
        return storage.read_json(path, "training curves", FORMAT)["points"] if path.exists() else []
