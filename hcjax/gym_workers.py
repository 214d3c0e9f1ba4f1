"""Readies the processes in which Gymnasium runs `async` environments."""

import multiprocessing
import os
import sys

import jax

from hcjax.core.errors import InputError

_forked_after_start = False


def _note_fork() -> None:
    global _forked_after_start
    # JAX has no public way to ask without starting. If this one goes, assume the worst.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_after_start = bool(getattr(bridge, "_backends", True))


def leave_accelerators_to_the_learner() -> None:
    """Keeps such a worker on the CPU. Merely to start on a GPU takes some of its memory."""
    if multiprocessing.current_process().name.startswith("Worker<AsyncVectorEnv>"):
        jax.config.update("jax_platforms", "cpu")


def require_usable_jax() -> None:
    """A child that was forked after JAX had started lacks its threads, and would wait for them."""
    if _forked_after_start:
        raise InputError(
            "This process was forked after JAX had started, and would hang. Use the native "
            "vectorization_mode='vector_entry_point', or for async pass "
            "vector_kwargs={'context': 'spawn'}."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
