"""Folders of resumable work, which one command holds at a time."""

import contextlib
import json
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from hcjax.core.errors import HcjaxWarning, InputError
from hcjax.io import inputs, storage
from hcjax.io.fingerprints import changed_parts

# Work that is to replace a folder's results, and the same work while it moves into place.
_REPLACEMENT, _MOVING_IN = ".replacement", ".moving-in"

Manifest = dict[str, Any]


@contextlib.contextmanager
def claim_folder(
    folder: Path,
    name: str,
    manifest: Manifest,
    overwrite: bool,
    outputs: Collection[str],
    *,
    defaults: Mapping[str, float] | None = None,
    parts: Collection[str] | None = None,
    reuse: bool = False,
) -> Iterator[Path]:
    """Starts work in `folder`, or goes on with work that has the same manifest.

    Args:
      folder: Where the work goes.
      name: The manifest's file name.
      manifest: Everything that the result depends on, with its `kind` and `format`. Its `code`
        maps a phrase, such as "the mission", to a fingerprint or None.
      overwrite: Replace the work that is there, once the block ends without an error.
      outputs: Patterns for the work's own files and folders.
      defaults: Values for settings that the stored manifest leaves out.
      parts: The parts of the fingerprints that matter. By default all.
      reuse: Go on with work that has the same manifest, even with `overwrite`.

    Yields:
      Where to write: `folder`, or a folder inside it while old results await their replacement.
    """

    def mismatch(place: Path) -> str | None:
        try:
            found = storage.read_json(place / name, manifest["kind"], manifest["format"])
        except InputError:
            inputs.refuse_to_replace(place / name)  # It may be the user's file, of the same name.
            raise
        return _mismatch(place, found, json.loads(json.dumps(manifest)), defaults or {}, parts)

    def holds_this_work(place: Path) -> bool:
        with contextlib.suppress(InputError):
            return not mismatch(place)
        return False

    if folder.is_file():
        raise InputError(f"{folder}: is a file, but a folder is needed.")
    if not (folder / name).exists() and not (folder / storage.LOCK).exists():
        storage.refuse_overwrite(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        _finish_moving_in(folder)
        old = [path for pattern in (name, *outputs) for path in folder.glob(pattern)]
        place, replacement = folder, folder / _REPLACEMENT
        if overwrite:
            inputs.refuse_to_replace(*old, replacement)
            # A kill may have come between removing the old work and moving the new in.
            if (old or holds_this_work(replacement)) and not (reuse and holds_this_work(folder)):
                place = replacement
            if place == folder or not holds_this_work(replacement):
                storage.remove(replacement)
        elif not (folder / name).exists():
            storage.refuse_overwrite(folder, overwrite)
        elif reason := mismatch(folder):
            raise InputError(f"{folder}: {reason} {inputs.advice_for(*old)}")
        for pattern in ("", *(f"{output}/" for output in outputs)):
            storage.remove(*place.glob(f"{pattern}{storage.SCRATCH}*"))
        if not (place / name).exists():
            storage.write_json(place / name, manifest)
        yield place
        if place == replacement:
            storage.remove(*old)
            replacement.rename(folder / _MOVING_IN)
            _finish_moving_in(folder)


def working_folder(folder: Path, overwrite: bool) -> Path:
    """Returns the folder that `claim_folder` writes in, for hosts that did not make the claim."""
    return folder / _REPLACEMENT if overwrite and (folder / _REPLACEMENT).exists() else folder


def _finish_moving_in(folder: Path) -> None:
    if (source := folder / _MOVING_IN).exists():
        for path in list(source.iterdir()):
            path.replace(folder / path.name)
        source.rmdir()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Holds the folder's lock, or raises if it is taken. It is freed if the process dies."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(folder / storage.LOCK, timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"{folder}: folder in use by another command. Wait, or choose another path."
            ) from None
        except NotImplementedError:
            pass  # Some clusters' file systems have no locks.
        yield


def _mismatch(
    folder: Path,
    found: Manifest,
    wanted: Manifest,
    defaults: Mapping[str, float],
    parts: Collection[str] | None,
) -> str | None:
    """Says why the work that was `found` cannot go on as the `wanted`, if it cannot."""
    kind, old_code, code = wanted["kind"], found.pop("code", None), wanted.pop("code", {})
    for what, now in code.items():
        if isinstance(old_code, dict) and (
            changed := changed_parts(old_code.get(what), now, parts)
        ):
            return (
                f"{what} has changed ({', '.join(changed)}) since this {kind} was started. "
                "It can go on only if you undo the change."
            )
    if changed := _differences(found, wanted, defaults):
        return f"holds a {kind} with other settings ({', '.join(changed)})."
    if old_code is None and (unknown := [what for what, now in code.items() if now]):
        warnings.warn(
            f"{folder}: this {kind} has no record of its code, so hcjax cannot tell whether "
            f"{' or '.join(unknown)} has changed since. If so, choose another path.",
            HcjaxWarning,
            stacklevel=2,
        )
    return None


def _differences(found: Manifest, wanted: Manifest, defaults: Mapping[str, float]) -> list[str]:
    names = []
    for name in sorted(found.keys() | wanted.keys()):
        old, new = found.get(name, defaults.get(name)), wanted.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            names += _differences(old, new, defaults)
        elif old != new:
            names.append(name)
    return names
