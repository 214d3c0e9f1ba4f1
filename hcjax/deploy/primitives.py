"""The NumPy expression for each JAX primitive."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from hcjax.core.errors import InputError
from hcjax.core.jaxprs import Equation

Store = Callable[[np.ndarray], str]
"""Keeps a constant, and returns the code that reads it."""

_OPERATORS = {
    **{"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"},
    **{"and": "&", "or": "|", "xor": "^", "shift_left": "<<", "shift_right_arithmetic": ">>"},
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
}
_SAME_NAME = (
    *("abs", "sign", "floor", "ceil", "sqrt", "cbrt", "square", "exp", "exp2", "expm1", "log"),
    *("log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh"),
)
_ELEMENTWISE = {
    **{name: f"{{0}} {symbol} {{1}}" for name, symbol in _OPERATORS.items()},
    **{name: f"np.{name}({{0}})" for name in _SAME_NAME},
    "neg": "-{0}",
    "not": "~{0}",
    "max": "np.maximum({0}, {1})",
    "min": "np.minimum({0}, {1})",
    "clamp": "np.minimum(np.maximum({0}, {1}), {2})",
    "rem": "np.fmod({0}, {1})",
    "atan2": "np.arctan2({0}, {1})",
    "rsqrt": "1 / np.sqrt({0})",
    "is_finite": "np.isfinite({0})",
    "integer_pow": "{0} ** {y}",
    "logistic": "special.expit({0})",
    "erf": "special.erf({0})",
    "erfc": "special.erfc({0})",
    "erf_inv": "special.erfinv({0})",
    "nextafter": "np.nextafter({0}, {1})",
    "random_fold_in": "ops.to_keys(*ops.threefry({0}, {1}))",
}
# Each is filled with the operands, the parameters, and the result's `out` shape and `type`.
_STRUCTURAL = {
    "reshape": "{0}.reshape({out})",
    "squeeze": "{0}.reshape({out})",
    "transpose": "{0}.transpose({permutation})",
    "rev": "np.flip({0}, {dimensions})",
    "tile": "np.tile({0}, {reps})",
    "concatenate": "np.concatenate([{all}], {dimension})",
    "stack": "np.stack([{all}], {axis})",
    "unstack": "np.moveaxis({0}, {axis}, 0)",
    "split": "np.split({0}, np.cumsum({sizes})[:-1], {axis})",
    "iota": "np.indices({out}, {type})[{dimension}]",
    "pad": "ops.pad({0}, {1}, {padding_config})",
    "dynamic_slice": "{0}[ops.window({0}.shape, {slice_sizes}, {rest})]",
    "dynamic_update_slice": "ops.update_window({all})",
    "reduce_sum": "np.add.reduce({0}, {axes}, {type})",
    "reduce_prod": "np.multiply.reduce({0}, {axes}, {type})",
    "reduce_max": "np.maximum.reduce({0}, {axes})",
    "reduce_min": "np.minimum.reduce({0}, {axes})",
    "reduce_or": "np.bitwise_or.reduce({0}, {axes})",
    "reduce_and": "np.bitwise_and.reduce({0}, {axes})",
    "argmax": "{0}.argmax({axes[0]}).astype({type})",
    "argmin": "{0}.argmin({axes[0]}).astype({type})",
    "sort": "ops.sort({dimension}, {num_keys}, {all})",
    "top_k": "ops.top_k({0}, {k}, {axis})",
    "bitcast_convert_type": "{0}.view({type})",
    "random_seed": "{0}.astype(np.uint32).astype(np.uint64)",
    "random_wrap": "ops.to_keys({0}[..., 0], {0}[..., 1])",
    "random_split": "ops.to_keys(*ops.random_words({0}, {shape}))",
    "random_bits": "np.bitwise_xor(*ops.random_words({0}, {shape})).astype({type})",
}
_RUNNING = {"cumsum": "add", "cumprod": "multiply", "cummax": "maximum", "cummin": "minimum"}
_SCATTERS = {
    "scatter": "None",
    "scatter-add": "np.add",
    "scatter-mul": "np.multiply",
    "scatter-max": "np.maximum",
    "scatter-min": "np.minimum",
}


def elementwise(equation: Equation, operands: Sequence[str]) -> str | None:
    """Returns the expression for an operation that broadcasts, or None for any other."""
    name, result = equation.primitive.name, equation.outvars[0].aval
    if name == "convert_element_type":
        given = equation.invars[0].aval.dtype
        if given.kind == "f" and result.dtype.kind in "iu":
            return f"ops.to_integer({operands[0]}, np.{result.dtype})"
        return operands[0] if given == result.dtype else f"{operands[0]}.astype(np.{result.dtype})"
    if name == "select_n":
        if equation.invars[0].aval.dtype == bool:
            return "np.where({0}, {2}, {1})".format(*operands)
        return f"np.choose({operands[0]}, [{', '.join(operands[1:])}], mode='clip')"
    if name == "div" and result.dtype.kind in "iu":
        return "ops.divide_integers({}, {})".format(*operands)
    if name == "round" and equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return f"np.rint({operands[0]})"
    if name == "shift_right_logical" and result.dtype.kind == "u":
        return "{} >> {}".format(*operands)
    if name == "pow":  # NumPy would widen a float raised to an integer.
        return f"np.power({operands[0]}, {operands[1]}, dtype=np.{result.dtype})"
    template = _ELEMENTWISE.get(name)
    return template and template.format(*operands, **equation.params)


def structural(equation: Equation, operands: Sequence[str], store: Store) -> str:
    """Returns the expression for an operation whose operands have their full shapes."""
    name, result = equation.primitive.name, equation.outvars[0].aval
    params = {key: _plain(value) for key, value in equation.params.items()}
    if name == "slice":
        steps = params["strides"] or [1] * len(result.shape)
        bounds = zip(params["start_indices"], params["limit_indices"], steps, strict=True)
        return f"{operands[0]}[{', '.join(':'.join(map(str, axis)) for axis in bounds) or '...'}]"
    if name in _RUNNING:
        flip = f"np.flip({{}}, {params['axis']})" if params["reverse"] else "{}"
        arguments = f"{flip.format(operands[0])}, {params['axis']}, np.{result.dtype}"
        return flip.format(f"np.{_RUNNING[name]}.accumulate({arguments})")
    if name == "dot_general":
        return _product(equation, operands)
    if name == "gather":
        return _gather(equation, operands, store)
    if name in _SCATTERS:
        return _scatter(equation, operands, store)
    if name not in _STRUCTURAL:
        raise untranslatable(repr(name))
    if name == "reshape" and params["dimensions"] is not None:
        operands = [f"{operands[0]}.transpose({params['dimensions']})"]
    fields = {"axis": -1, **params, "out": result.shape, "type": f"np.{result.dtype}"}
    lists = {"all": ", ".join(operands), "rest": ", ".join(operands[1:])}
    code = _STRUCTURAL[name].format(*operands, **fields, **lists)
    # From JAX 0.12 a draw gives a list, with an entry for each stream.
    return f"[{code}]" if "num_streams" in params else code


def untranslatable(operation: str) -> InputError:
    return InputError(
        f"The policy or the mission uses the JAX operation {operation}, which has no NumPy "
        "translation. To bundle it, avoid that or add a rule to hcjax/deploy/primitives.py."
    )


def _plain(value: Any) -> Any:
    if type(value) in (tuple, list):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _product(equation: Equation, operands: Sequence[str]) -> str:
    """Writes any `dot_general` as one batched matrix product."""
    summed, batched = _plain(equation.params["dimension_numbers"])
    result, factors = equation.outvars[0].aval, []
    for side, (code, variable) in enumerate(zip(operands, equation.invars, strict=True)):
        shape = variable.aval.shape
        free = tuple(a for a in range(len(shape)) if a not in summed[side] + batched[side])
        groups = [batched[side], *((free, summed[0]) if side == 0 else (summed[1], free))]
        if (order := sum(groups, ())) != tuple(range(len(shape))):
            code += f".transpose{order}"
        if variable.aval.dtype != result.dtype:
            code += f".astype(np.{result.dtype})"
        sizes = tuple(math.prod(shape[axis] for axis in group) for group in groups)
        factors.append(f"{code}.reshape{sizes}")
    return f"({factors[0]} @ {factors[1]}).reshape({result.shape})"


def _gather(equation: Equation, operands: Sequence[str], store: Store) -> str:
    params, result = equation.params, equation.outvars[0].aval
    at, inside = _locate(equation, operands[1], result.shape, store)
    taken = f"{operands[0]}.take({at})"
    if params["mode"] != GatherScatterMode.FILL_OR_DROP:
        return taken
    return f"np.where({inside}, {taken}, {store(np.asarray(params['fill_value'], result.dtype))})"


def _scatter(equation: Equation, operands: Sequence[str], store: Store) -> str:
    name, params = equation.primitive.name, equation.params
    if name == "scatter" and params["update_jaxpr"] is not None:
        raise untranslatable("`.at[].apply`")
    at, inside = _locate(equation, operands[1], equation.invars[2].aval.shape, store)
    kept = "np.True_" if params["mode"] == GatherScatterMode.CLIP else inside
    return f"ops.scatter({operands[0]}, {_SCATTERS[name]}, {at}, {operands[2]}, {kept})"


def _locate(
    equation: Equation, indices: str, shape: tuple[int, ...], store: Store
) -> tuple[str, str]:
    """Says where a gather's results or a scatter's updates, of `shape`, lie in the operand.

    Returns code for their flat indices, and for whether their windows were in bounds.
    """
    # A gather and a scatter name these five differently, but list them alike.
    window_axes, collapsed, indexed, batched, index_batched = equation.params["dimension_numbers"]
    source = equation.invars[0].aval.shape
    strides = np.array([math.prod(source[axis + 1 :]) for axis in range(len(source))], int)
    spanned = [axis for axis in range(len(source)) if axis not in (*collapsed, *batched)]
    index_axes = [axis for axis in range(len(shape)) if axis not in window_axes]

    limits, offsets = np.array(source, int) - 1, np.zeros((1,) * len(shape), int)
    counters = np.indices(shape, sparse=True)
    for axis, source_axis in zip(window_axes, spanned, strict=True):
        limits[source_axis] = source[source_axis] - shape[axis]
        offsets = offsets + counters[axis] * strides[source_axis]
    for index_axis, source_axis in zip(index_batched, batched, strict=True):
        offsets = offsets + counters[index_axes[index_axis]] * strides[source_axis]

    layout = tuple(1 if axis in window_axes else size for axis, size in enumerate(shape))
    bounded = f"{indices}, {store(limits[list(indexed)])}"
    starts = f"ops.window_starts({bounded}, {store(strides[list(indexed)])}).reshape({layout})"
    return f"{starts} + {store(offsets)}", f"ops.in_bounds({bounded}).reshape({layout})"
