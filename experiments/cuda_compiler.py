"""Compiles for an H100 with NVIDIA's real compiler, on a machine that has no GPU."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags
from jax._src import xla_bridge
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import hcjax
from hcjax.core.errors import InputError
from hcjax.runtime import devices
from hcjax.runtime.compiling import compiler_options

_PLUGIN = flags.DEFINE_string("folder", None, "Where the CUDA plugin is installed.", required=True)

MEMORY_BYTES = 80 * 2**30
# NVIDIA's published limits for an H100 with 80 GiB, in XLA's words.
_H100 = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
gpu_device_info {{
  cuda_compute_capability {{ major: 9 minor: 0 }}
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: {MEMORY_BYTES} memory_bandwidth: 3352320000000
}}
"""
# Timing kernels needs a device. Tuning their code is slow, and changes neither loops nor memory.
_UNTUNED = {
    "xla_gpu_autotune_level": 0,
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}


class Compiled(NamedTuple):
    """What the compiler made of a program.

    Attributes:
      bytes: The memory for its arguments, results and temporary arrays.
      text: The optimised program, which `cuda_kernels` reads.
    """

    bytes: int
    text: str


def pass_for_an_h100() -> None:
    """Has hcjax, in this process, plan and trace as it would with an H100 as its one device."""
    plugin_folder = Path(_PLUGIN.value)
    if not (plugins := list(plugin_folder.glob("jax_plugins/*/xla_cuda_plugin.so"))):
        raise InputError(f"{plugin_folder} has no CUDA plugin. `make test-cuda` installs one.")
    toolkit = plugin_folder.resolve() / "nvidia" / "cuda_nvcc"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit}"
    jax.config.update("jax_platforms", "cpu")
    xla_bridge.register_plugin("cuda", library_path=str(plugins[0]))
    h100 = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1")
    mesh = Mesh(np.array(h100.devices), (devices.AXIS,))
    jax.default_backend = lambda: "gpu"
    devices.mesh, devices.memory_limit = lambda: mesh, lambda: MEMORY_BYTES


def shaped_batch(source: hcjax.Distribution, count: int) -> hcjax.Instance:
    # A drawn batch keeps only the slots that its links need.
    sample = jax.vmap(lambda key: source.replace(slots=16).sample(jax.random.wrap_key_data(key)))
    return jax.eval_shape(sample, np.zeros((count, 2), np.uint32))


def compile_for_h100(function: Callable[..., Any], *arguments: Any) -> Compiled:
    """Compiles `function` with hcjax's own options. The arguments need only have shapes."""
    placed = NamedSharding(devices.mesh(), PartitionSpec())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=placed, weak_type=x.weak_type),
        jax.eval_shape(lambda *given: given, *arguments),
    )
    options = compiler_options() | _UNTUNED
    program = jax.jit(function, compiler_options=options).lower(*shapes).compile()
    memory: Any = program.memory_analysis()
    parts = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    return Compiled(sum(parts) - memory.alias_size_in_bytes, program.as_text() or "")
