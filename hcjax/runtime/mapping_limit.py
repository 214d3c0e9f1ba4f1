"""Keeps a process that compiles many programs within Linux's limit of memory mappings.

From JAX 0.12 each compiled kernel has mappings of its own, and XLA aborts when it gets no more.
"""

import contextlib
import gc
import threading
from pathlib import Path

import jax

# One of our programs can take a tenth of the usual limit.
_MOST_SHARE_OF_LIMIT = 0.7
_has_compiled = threading.Event()


def stay_under_mapping_limit() -> None:
    """Forgets every compiled program if the limit is near. Each is compiled again when needed."""
    if not _has_compiled.is_set():
        return
    _has_compiled.clear()
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_SHARE_OF_LIMIT * limit:
            jax.clear_caches()
            gc.collect()


def _note_compiling(event: str, duration_secs: float, **_: str | int) -> None:
    if event.endswith("backend_compile_duration"):
        _has_compiled.set()


jax.monitoring.register_event_duration_secs_listener(_note_compiling)
