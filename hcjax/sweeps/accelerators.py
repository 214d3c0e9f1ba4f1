"""Finds this machine's accelerators for a sweep's workers, and takes none of their memory."""

import ctypes
import importlib.metadata
import importlib.util
import os
import warnings

from hcjax.runtime import devices
from hcjax.runtime.compiling import warn_if_unrepeatable


def worker_environments() -> list[dict[str, str]]:
    """Returns, for each GPU, what shows a worker only that one. A host's TPUs count as one."""
    if os.environ.get("JAX_PLATFORMS", "").startswith("cpu"):
        return []
    if importlib.util.find_spec("libtpu"):
        return [{}]
    count, named = _cuda_devices(), os.environ.get("CUDA_VISIBLE_DEVICES")
    names = named.split(",")[:count] if named else map(str, range(count))
    return [{"CUDA_VISIBLE_DEVICES": name.strip()} for name in names]


def describe() -> tuple[bool, list[str]]:
    """Says whether this worker runs on a CPU, and what a user must know of its device."""
    on_cpu = devices.on_cpu()
    with warnings.catch_warnings(record=True, action="always") as seen:
        warn_if_unrepeatable()
    return on_cpu, [str(one.message) for one in seen]


def _cuda_devices() -> int:
    """Asks NVIDIA's driver, since JAX would start on each GPU to count it."""
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    if not any("cuda" in plugin.name for plugin in plugins):
        return 0
    try:
        driver, count = ctypes.CDLL("libcuda.so.1"), ctypes.c_int()
    except OSError:
        return 0
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if failed else count.value
