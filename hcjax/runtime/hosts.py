"""Joins this process to those on other hosts."""

import os

import jax
import numpy as np

from hcjax.core.errors import InputError
from hcjax.runtime import devices

# A host that has been silent for this long is taken for dead, and the others stop.
_SILENCE_SECONDS = 60


def join(address: str | None = None, count: int | None = None, number: int | None = None) -> None:
    """Joins as process `number` of `count`, or with no arguments as the cluster's manager says."""
    # Under Slurm or Open MPI, JAX gives each process one GPU, unless it is told of none.
    every_device = _is_alone_on_host() and "JAX_LOCAL_DEVICE_IDS" not in os.environ
    try:
        jax.distributed.initialize(
            address,
            count,
            number,
            local_device_ids=[] if every_device else None,
            # By default the coordinator would listen on every interface.
            coordinator_bind_address=address,
            heartbeat_timeout_seconds=_SILENCE_SECONDS,
        )
    except ValueError as error:
        flag = f"--coordinator={address}" if address else "--coordinator=auto found no cluster"
        raise InputError(f"{flag} ({error}).") from None
    # Gloo allows 30 s to connect. Later, one host may compile while another finds it in a cache.
    devices.wait_for_all("joined")
    devices.fetch(devices.shard(np.arange(jax.device_count())))
    devices.agree_on_memory()


def _is_alone_on_host() -> bool:
    """Says whether no manager has started another of these processes on this host."""
    if local := os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        return local == "1"
    tasks, nodes = (os.environ.get(f"SLURM_{name}") for name in ("NTASKS", "STEP_NUM_NODES"))
    return tasks is None or nodes is None or tasks == nodes
