"""`vmap` with the batch axis last, for instances of a few teams.

Such an instance's arrays are too short to fill a SIMD register, and `jax.vmap` keeps moving the
batch axis to the front. This interpreter of jaxprs keeps it last, so that each instance is one
SIMD lane of every array. A value has lanes if it has one more axis than it was traced with.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from hcjax.core import jaxprs, loops
from hcjax.core.errors import HcjaxWarning
from hcjax.core.jaxprs import Jaxpr
from hcjax.core.trees import take
from hcjax.runtime.lane_arrays import RULES, to_lanes, unfused

_ELEMENTWISE = frozenset(
    """abs add and atan2 ceil clamp convert_element_type copy cos div eq erf exp exp2 expm1 floor ge
    gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
    stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(f"reduce_{how}" for how in ("and", "max", "min", "or", "prod", "sum"))
# These name their axes, and leave any further one alone.
_ALONG_AXES = frozenset(("cummax", "cummin", "cumsum", "rev", "split", "squeeze", "unstack"))


def run_in_lanes(traced: Jaxpr, arguments: Sequence[Array]) -> list[Array]:
    """Runs a jaxpr in each lane. Every argument and result has the lanes as a last axis."""
    try:
        return _Scope(arguments[0].shape[-1]).run_all_lanes(traced, arguments)
    except Exception as error:  # A later JAX may change its jaxprs in any way.
        warnings.warn(
            f"Small instances will run slower, through plain jax.vmap, since hcjax cannot read "
            f"a program traced by JAX {jax.__version__} ({error!r:.120}).",
            HcjaxWarning,
            stacklevel=2,
        )
    return jax.vmap(core.jaxpr_as_fun(traced), -1, -1)(*arguments)


def in_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Maps a function over its arguments' last axis, as `jax.vmap(function, -1, -1)` does."""
    arguments = loops.varying(arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*take(arguments, (..., 0)))
    results = run_in_lanes(traced, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Scope:
    """Runs jaxprs, and does an operation that recurs only once. A loop's body has its own."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self._done: dict[Any, tuple[Sequence[Any], Sequence[Any]]] = {}

    def run(self, traced: Jaxpr, arguments: Sequence[Any]) -> list[Any]:
        given = [*jaxprs.constants_of(traced), *arguments]
        known = dict(zip(jaxprs.inputs_of(traced), given, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [x.val if isinstance(x, core.Literal) else known[x] for x in atoms]

        for equation in jaxprs.live_equations(traced, with_effects=True):
            results = self._once(equation, read(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxprs.opened(traced).outvars)

    def run_all_lanes(self, traced: Jaxpr, arguments: Sequence[Any]) -> list[Array]:
        return self._with_lanes(jaxprs.opened(traced).outvars, self.run(traced, arguments))

    def _with_lanes(self, atoms: Sequence[Any], values: Sequence[Any]) -> list[Array]:
        pairs = zip(atoms, values, strict=True)
        return [
            to_lanes(x, atom.aval.shape, range(atom.aval.ndim), self.lanes) for atom, x in pairs
        ]

    def _once(self, equation: Any, values: list[Any]) -> Sequence[Any]:
        if (called := jaxprs.called_by(equation)) is not None:
            return self.run(called, jaxprs.arguments_for(called, values))
        if equation.effects:
            return self._apply(equation, values)
        inputs = map(_identity, equation.invars, values)
        key = equation.primitive.name, tuple(equation.params.items()), *inputs
        if key not in self._done:
            # The values are kept, so that no other takes their `id`.
            self._done[key] = self._apply(equation, values), values
        return self._done[key][0]

    def _apply(self, equation: Any, values: list[Any]) -> Sequence[Any]:
        laned = [np.ndim(x) > one.aval.ndim for one, x in zip(equation.invars, values, strict=True)]
        if not any(laned):
            return _bind(equation, values)
        rule = None if jaxprs.unknown_parameters(equation) else self._rule(equation.primitive.name)
        if rule and (result := rule(equation, *values, **equation.params)) is not None:
            return result if isinstance(result, list) else [result]
        axes = [-1 if has_lanes else None for has_lanes in laned]
        return jax.vmap(lambda *one: _bind(equation, one), axes, -1)(*values)

    def _rule(self, name: str) -> Callable[..., Any] | None:
        """Returns what runs an operation in lanes. It answers None for a case that it lacks."""
        if name in _ALONG_AXES:
            return lambda equation, *values, **_: _bind(equation, values)
        if name in _REDUCTIONS:
            return lambda equation, *values, **_: unfused(_bind(equation, unfused(values)))
        if name in RULES:
            return functools.partial(RULES[name], self.lanes)
        return self._elementwise if name in _ELEMENTWISE else getattr(self, f"_{name}", None)

    def _elementwise(self, equation: Any, *values: Any, **_: Any) -> list[Any]:
        shape, name = equation.outvars[0].aval.shape, equation.primitive.name
        no_scalars = name in ("select_n", "clamp")
        full = [
            to_lanes(x, shape, range(atom.aval.ndim), self.lanes) if no_scalars or np.ndim(x) else x
            for atom, x in zip(equation.invars, values, strict=True)
        ]
        # Otherwise XLA splits long chains here into in-place loops, which it does not vectorise.
        if name in ("exp", "logistic"):
            return unfused(_bind(equation, full))
        return _bind(equation, full)

    def _broadcast_in_dim(self, equation: Any, value: Array, **params: Any) -> Array:
        return to_lanes(value, params["shape"], params["broadcast_dimensions"], self.lanes)

    def _reshape(self, equation: Any, value: Array, **params: Any) -> Array | None:
        return None if params["dimensions"] else value.reshape(*params["new_sizes"], self.lanes)

    def _transpose(self, equation: Any, value: Array, permutation: Any, **_: Any) -> Array:
        return lax.transpose(value, (*permutation, len(permutation)))

    def _slice(self, equation: Any, value: Array, **params: Any) -> Array:
        first, last, strides = (params[x] for x in ("start_indices", "limit_indices", "strides"))
        return lax.slice(value, (*first, 0), (*last, self.lanes), strides and (*strides, 1))

    def _concatenate(self, equation: Any, *values: Any, **_: Any) -> list[Any]:
        return _bind(equation, self._with_lanes(equation.invars, values))

    _stack = _concatenate

    def _optimization_barrier(self, equation: Any, *values: Any, **_: Any) -> list[Any]:
        return unfused(values)

    def _argmax(self, equation: Any, value: Array, axes: Any, index_dtype: Any, **_: Any) -> Array:
        """XLA would not vectorise a reduction of pairs."""
        (axis,), (value,) = axes, unfused([value])
        (top,) = unfused([value.max(axis, keepdims=True)])
        index = lax.broadcasted_iota(index_dtype, value.shape, axis)
        (tied,) = unfused(
            [jnp.where((value == top) | (value != value), index, value.shape[axis] - 1)]
        )
        return unfused([tied.min(axis)])[0]

    def _while(self, equation: Any, *values: Any, **params: Any) -> list[Array]:
        tests, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        for_test, for_body = values[:tests], values[tests:first]

        def tested(carry: list[Array]) -> tuple[Array, list[Array]]:
            (going,) = _Scope(self.lanes).run_all_lanes(params["cond_jaxpr"], [*for_test, *carry])
            return going, _boxed(carry)

        def body(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            going, before = state[0], _unboxed(state[1])
            after = _Scope(self.lanes).run_all_lanes(params["body_jaxpr"], [*for_body, *before])
            return tested(
                [
                    lax.select(to_lanes(going, new.shape[:-1], (), self.lanes), new, old)
                    for new, old in zip(after, before, strict=True)
                ]
            )

        start = tested(self._with_lanes(equation.invars[first:], values[first:]))
        return _unboxed(loops.while_loop(lambda state: state[0].any(), body, start)[1])

    def _scan(self, equation: Any, *values: Any, **params: Any) -> list[Array]:
        first, carried = jaxprs.scan_counts(params)
        rest = first + carried

        def body(carry: list[Array], inputs: Any) -> tuple[list[Array], list[Array]]:
            arguments = [*values[:first], *_unboxed(carry), *inputs]
            results = _Scope(self.lanes).run_all_lanes(params["jaxpr"], arguments)
            return _boxed(results[:carried]), results[carried:]

        start = self._with_lanes(equation.invars[first:rest], values[first:rest])
        carry, outputs = loops.scan(
            body, _boxed(start), values[rest:], length=params["length"], reverse=params["reverse"]
        )
        return [*_unboxed(carry), *outputs]


def _boxed(arrays: Sequence[Array]) -> list[Array]:
    """Adds an axis to a loop's state, as `unfused` does."""
    return [lax.expand_dims(array, [0]) for array in arrays]


def _unboxed(arrays: Sequence[Array]) -> list[Array]:
    return [lax.squeeze(array, [0]) for array in arrays]


def _identity(atom: Any, value: Any) -> Any:
    return id(value) if isinstance(value, Array) else (atom.aval, np.asarray(value).tobytes())


def _bind(equation: Any, values: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]
