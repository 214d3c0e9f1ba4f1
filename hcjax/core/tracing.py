"""What JAX's tracing shows of a function, and the settings under which hcjax traces."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend import core

from hcjax.core.jaxprs import Jaxpr, constants_of, inputs_of, live_equations, opened

P = ParamSpec("P")
R = TypeVar("R")


def standard_numerics(function: Callable[P, R]) -> Callable[P, R]:
    """Has a function broadcast, promote and multiply alike, whatever its caller or device prefers.

    By default an accelerator rounds the factors of a matrix product, which can change a decision.
    """

    @functools.wraps(function)
    def relaxed(*arguments: P.args, **keywords: P.kwargs) -> R:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*arguments, **keywords)

    return relaxed


def cpu_barrier(arrays: R) -> R:
    """Has a CPU work these arrays out by themselves. An accelerator does better to fuse them."""
    return jax.lax.platform_dependent(arrays, cpu=jax.lax.optimization_barrier, default=lambda x: x)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Says whether this call is under `jit`, `vmap` or the like, so any closure may be traced."""
    now = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now != core.get_opaque_trace_state()


def call_and_watch(function: Callable[[Any], Any], argument: Any) -> tuple[Any, bool]:
    """Returns `function(argument)`, for one array, and whether the result may depend on it."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    read = [*opened(traced).outvars, *(x for one in live_equations(traced) for x in one.invars)]
    results = core.jaxpr_as_fun(traced)(argument)
    used = any(atom is opened(traced).invars[0] for atom in read)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), used


def trace_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """Hashes what a function computes now, constants included. Names and comments do not count.

    Another version of JAX may give another hash.
    """
    digest = hashlib.sha256()
    # A new closure, since JAX would answer for the same function from its cache.
    for part in _describe(jax.make_jaxpr(lambda *given: function(*given))(*arguments)):
        digest.update(part if isinstance(part, bytes) else part.encode())
    return digest.hexdigest()[:16]


def _describe(value: Any) -> Iterator[str | bytes]:
    if isinstance(opened(value), core.Jaxpr):
        yield from _describe_equations(value)
        yield from _describe(constants_of(value))
    elif isinstance(value, tuple | list):
        for entry in value:
            yield from _describe(entry)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield np.asarray(jax.random.key_data(value)).tobytes()
    elif isinstance(value, bool | int | float | str | np.dtype):
        yield f"{value!r};"
    elif hasattr(value, "__array__") and hasattr(value, "shape"):
        yield np.asarray(value).tobytes()


def _describe_equations(traced: Jaxpr) -> Iterator[str | bytes]:
    numbers = {id(one): number for number, one in enumerate(inputs_of(traced))}

    def read(atoms: Any) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else f"v{numbers[id(x)]}" for x in atoms]

    for equation in live_equations(traced):
        parameters = [x for name, x in sorted(equation.params.items()) if name != "name"]
        yield from _describe([equation.primitive.name, parameters, read(equation.invars)])
        for result in equation.outvars:
            numbers[id(result)] = len(numbers)
    yield from _describe(read(opened(traced).outvars))
