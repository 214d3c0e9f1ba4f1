"""Writes files atomically, and stores named arrays with a versioned header."""

import contextlib
import glob
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hcjax.core.errors import InputError
from hcjax.io import inputs

_HEADER = "header.json"
SCRATCH = ".partial-"
LOCK = ".lock"
TRACES_VARIABLE = "HCJAX_TRACE_CACHE_DIR"


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yields a scratch path with the same suffix, which replaces `path` once written."""
    inputs.refuse_to_replace(path)
    with _scratch_for(path) as scratch:
        yield scratch
        try:
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        except FileNotFoundError:
            # Another writer of this path, as of a shared cache, has won and cleared the scratch.
            if not path.exists():
                raise


@contextlib.contextmanager
def atomic_files(folder: Path) -> Iterator[Path]:
    """Yields a scratch folder, whose files replace those in `folder` once all are written."""
    with _scratch_for(folder / "files") as scratch:
        scratch.mkdir()
        try:
            yield scratch
        except OSError as error:
            raise naming(error, folder) from None
        names = [file.name for file in scratch.iterdir()]
        inputs.refuse_to_replace(*(folder / name for name in names))
        for name in names:
            (scratch / name).replace(folder / name)


@contextlib.contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    """Yields an unused name beside `path`. On success, clears what killed writers left there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    abandoned = list(path.parent.glob(f"{SCRATCH}{'?' * 8}-{glob.escape(path.name)}"))
    scratch = path.with_name(f"{SCRATCH}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
    except OSError as error:
        raise naming(error, path) from None
    finally:
        remove(scratch)
    remove(*abandoned)


def remove(*paths: Path) -> None:
    """Removes files and folders, if they exist. Of a link, it removes only the link."""
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def naming(error: OSError, path: Path) -> OSError:
    """Returns the error with the path that was being written, which a full disk's lacks."""
    if error.errno is None or (error.filename and SCRATCH not in str(error.filename)):
        return error
    return type(error)(error.errno, error.strerror, str(path))


def cache_folder() -> Path:
    """Returns where compiled programs and exports are kept between runs."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hcjax")


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def to_json(content: Any) -> Any:
    """Turns named tuples into objects, and undefined numbers into null, as strict JSON needs."""
    if hasattr(content, "_asdict"):
        content = content._asdict()
    if isinstance(content, dict):
        return {key: to_json(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [to_json(value) for value in content]
    return None if isinstance(content, float) and not np.isfinite(content) else content


def write_json(path: Path, content: object) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def refuse_overwrite(path: Path, overwrite: bool) -> None:
    """Raises unless `path` is absent, an empty folder, or may be overwritten."""
    if path.is_dir():
        taken = any(not x.name.startswith((LOCK, SCRATCH)) for x in path.iterdir())
    else:
        inputs.refuse_to_replace(path)
        taken = path.exists()
    if taken and not overwrite:
        raise InputError(f"{path}: already exists. {inputs.advice_for(path)}")


def check_format(path: Path, header: Any, kind: str, newest: int) -> None:
    """Raises unless `header` says that the file is of this kind, in a version that we read."""
    found = header.get("kind") if isinstance(header, dict) else None
    if found != kind:
        holds = f" It holds a {found}." if isinstance(found, str) else ""
        raise InputError(f"{path}: not an hcjax {kind}.{holds}")
    version = header.get("format")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: damaged: its format version is {version!r}.")
    if version > newest:
        raise InputError(
            f"{path}: has format {version}, but this hcjax reads up to {newest}. Upgrade hcjax."
        )


def read_json(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """Reads a JSON object that names its `kind` and `format`."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file, so this is not an hcjax {kind}.") from None
    except ValueError as error:
        raise InputError(f"{path}: damaged ({error}).") from None
    check_format(path, content, kind, newest)
    return content


def write_arrays(path: Path, header: Mapping[str, Any], arrays: Mapping[str, ArrayLike]) -> None:
    """Writes an `.npz` file with a JSON header. Equal content gives equal bytes."""
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=2))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_arrays(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the header and arrays of an `.npz` from `write_arrays`. Checksums catch damage."""
    inputs.protect(path)
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            header = json.loads(archive.read(_HEADER)) if _HEADER in names else None
            check_format(path, header, kind, newest)
            if (broken := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum for {broken}")
            arrays = {}
            for name in names:
                if name.endswith(".npy"):
                    with archive.open(name) as member:
                        arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: damaged, or not an hcjax {kind} ({error}). Copy or make it again."
        ) from None
    assert header is not None
    return header, arrays
