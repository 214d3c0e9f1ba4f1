"""How hcjax asks XLA to compile."""

import collections
import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax

from hcjax.core.errors import HcjaxWarning
from hcjax.core.tracing import is_tracing
from hcjax.io.progress import waiting
from hcjax.runtime import devices
from hcjax.runtime.mapping_limit import stay_under_mapping_limit
from hcjax.runtime.stored_traces import with_stored_trace
from hcjax.runtime.tiling import Layout, Tiling

# On a CPU, XLA hands sums and matrix products to the YNNPACK library, whose set-up outweighs them.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# It drops barriers before it fuses, and aborts on one in a loop that it has made into one kernel.
_BARRIER_PASSES = "cse_barrier_expander,small-while-loop-hoisting"
_BARRIERS = {"xla_disable_hlo_passes": _BARRIER_PASSES}
# Launches already run side by side, so sharing one among threads would only add waiting.
_ONE_THREAD = {
    "xla_disable_hlo_passes": f"{_BARRIER_PASSES},cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_multi_thread_eigen": False,
}
# The older code generator compiles in half the time, and vectorises better. JAX 0.12 lacks it.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_NO_SLOW_PASSES = {"xla_llvm_disable_expensive_passes": True}
# For one small instance, tidying the loops takes far longer than running them.
_LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
_LEAST_OPTIMISED = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": _LOOP_PASSES}
# A search has hundreds of small kernels, which both compile and run sooner at this level.
_LESS_OPTIMISED = {"xla_backend_optimization_level": 1}
_CPU_OPTIONS: dict[Layout, tuple[dict[str, Any], ...]] = {
    "vmap": (_NO_LIBRARY, _BARRIERS),
    # The library is several times as fast at Lloyd's sums over a region's cells.
    "long sums": (_BARRIERS, _OLD_EMITTERS, _WIDE_VECTORS, _NO_SLOW_PASSES),
    "lanes": (_NO_LIBRARY, _ONE_THREAD, _OLD_EMITTERS, _WIDE_VECTORS),
    "alone": (_NO_LIBRARY, _ONE_THREAD, _OLD_EMITTERS, _WIDE_VECTORS, _LESS_OPTIMISED),
    "single": (_NO_LIBRARY, _OLD_EMITTERS, _LEAST_OPTIMISED),
}
# By default a GPU adds a scatter's terms in any order, and a resumed run would differ. Before JAX
# 0.12, a fixed order means a serial loop over the terms, which is far too slow.
_FIXED_ORDER = {"xla_gpu_deterministic_ops": True}
# Before JAX 0.12, XLA's own kernels fail to compile for some narrow matrix products.
_CUBLAS_ONLY = {"xla_gpu_enable_triton_gemm": False}
HAS_FIXED_ORDER = jax.__version_info__ >= (0, 12)
_GPU_OPTIONS = (_FIXED_ORDER if HAS_FIXED_ORDER else _CUBLAS_ONLY,)


def tuned_jit(function: Callable[..., Any], stored: bool = False) -> Callable[..., Any]:
    """Returns `function` under `jit`, with `compiler_options`. Threads share one compilation.

    If the first argument is a `Tiling`, its layout chooses the options.

    Args:
      function: What to compile.
      stored: Whether commands may keep its trace between runs. It must then read nothing but its
        arguments, and return only tuples, lists and dicts of arrays.
    """
    traced = with_stored_trace(function) if stored else function
    compiled = functools.cache(
        lambda kind, _platform: jax.jit(traced, compiler_options=compiler_options(kind))
    )
    seen, locks = set(), collections.defaultdict[int, Any](threading.Lock)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_tracing():
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        stay_under_mapping_limit()
        kind = arguments[0].layout if isinstance(arguments[0], Tiling) else "vmap"
        # A hash, since the structure would keep users' functions alive.
        signature = hash((structure, *(getattr(leaf, "shape", ()) for leaf in leaves)))
        if signature in seen:
            return compiled(kind, devices.platform())(*arguments)
        warn_if_unrepeatable()
        with locks[signature], waiting("Compiling, once for each size of instance"):
            result = compiled(kind, devices.platform())(*arguments)
        seen.add(signature)
        return result

    return call


stored_jit = functools.partial(tuned_jit, stored=True)


def compiler_options(layout: Layout = "vmap") -> dict[str, Any]:
    """Returns options for a top-level `jit` of many small operations, if this XLA knows them."""
    wanted = {"cpu": _CPU_OPTIONS[layout], "gpu": _GPU_OPTIONS}.get(devices.platform(), ())
    options = [option for group in wanted for option in group.items()]
    return dict(options if _are_known(*options) else filter(_are_known, options))


def warn_if_unrepeatable() -> None:
    if devices.platform() == "gpu" and not HAS_FIXED_ORDER:
        warnings.warn(
            f"On a GPU, JAX {jax.__version__} adds in any order, so two runs with one seed can "
            "differ by rounding. From JAX 0.12 they give the same bytes.",
            HcjaxWarning,
            stacklevel=1,
        )


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
