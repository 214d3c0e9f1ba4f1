"""Keeps traced and compiled programs between runs of a command. It imports no JAX."""

import contextlib
import itertools
import logging
import os
import re
from pathlib import Path

from hcjax.io.storage import TRACES_VARIABLE, cache_folder

_FOLDER_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_KINDS, _MOST_BYTES = ("traced", "compiled"), 2 * 2**30
_BAD_ENTRY = re.compile(r"Error (reading|writing) persistent .* entry for '([\w.-]+)'")


def cache_compilations() -> None:
    """Turns the caches on, in hcjax's own folder unless the user has chosen others."""
    try:
        (folder := cache_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    os.environ.setdefault(TRACES_VARIABLE, str(folder / "traced"))
    os.environ.setdefault(_FOLDER_VARIABLE, str(folder / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    # jaxlib 0.10.1 logs a false alarm about CPU features, as an error, at every cache hit.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    _keep_within_limit(folder)
    logging.getLogger("py.warnings").addFilter(_drop_bad_entries)


def _keep_within_limit(folder: Path) -> None:
    """Deletes the programs that have gone unused longest. Another command may be doing so too."""
    with contextlib.suppress(OSError):
        files = [(path.stat(), path) for name in _KINDS for path in (folder / name).glob("*")]
        files.sort(key=lambda file: max(file[0].st_atime, file[0].st_mtime), reverse=True)
        totals = itertools.accumulate(status.st_size for status, _ in files)
        for total, (_, path) in zip(totals, files, strict=True):
            if total > _MOST_BYTES:
                path.unlink(missing_ok=True)


def _drop_bad_entries(warning: logging.LogRecord) -> bool:
    """JAX never replaces an entry that a full disk or a kill cut short. It only warns of it.

    The warning names the program and not the entry, so all that program's entries go. One that
    could not be read is then compiled and written again. Returns whether to show the warning.
    """
    if found := _BAD_ENTRY.search(warning.getMessage()):
        with contextlib.suppress(OSError):
            entries = list(Path(os.environ[_FOLDER_VARIABLE]).glob(f"{found[2]}-*-cache"))
            for entry in entries:
                entry.unlink(missing_ok=True)
            return not (entries and found[1] == "reading")
    return True
