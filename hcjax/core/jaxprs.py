"""All that hcjax assumes about jaxprs, JAX's traced programs, whose form depends on JAX's version.

A reader must not guess at what it does not know. Lanes then leave the operation to `jax.vmap`, and
the NumPy translation refuses it by name.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

Jaxpr = Any
"""A traced program with its constants. Below JAX 0.12 that is a wrapper, `ClosedJaxpr`."""
Equation = Any
"""One operation of a jaxpr, with its `primitive`, `params`, `invars` and `outvars`."""

# Operations that only call a jaxpr, so that their other parameters cannot change the result.
_CALLS = frozenset(("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"))
_KNOWN_PARAMETERS = frozenset(
    """accuracy axes axis body_jaxpr body_nconsts branches branches_platforms broadcast_dimensions
    cond_jaxpr cond_nconsts dimension dimension_numbers dimensions dtype fill_value ft_in ft_out
    index_dtype indices_are_sorted is_stable jaxpr k length limit_indices mode name new_dtype
    new_sizes num_carry num_consts num_keys padding_config permutation precision
    preferred_element_type reps reverse rounding_method shape sizes slice_sizes start_indices
    strides unique_indices unroll update_consts update_jaxpr weak_type y""".split()  # noqa: SIM905
)
# Random draws are known only as one stream of Threefry's 32-bit words.
_KNOWN_VALUES = {"impl": ("fry",), "bit_width": ("8", "16", "32"), "num_streams": ("1",)}


def opened(traced: Jaxpr) -> Jaxpr:
    """Returns the bare jaxpr, which has the `eqns`, `constvars`, `invars` and `outvars`."""
    return getattr(traced, "jaxpr", traced)


def inputs_of(traced: Jaxpr) -> list[Any]:
    """Returns the variables of the constants, and then of the arguments."""
    return [*opened(traced).constvars, *opened(traced).invars]


def constants_of(traced: Jaxpr) -> list[Any]:
    return list(getattr(traced, "consts", ()))


def live_equations(traced: Jaxpr, with_effects: bool = False) -> list[Equation]:
    """Returns in order the equations that the results need, and `with_effects` any that print."""
    live, kept = set(map(id, opened(traced).outvars)), []
    for equation in reversed(opened(traced).eqns):
        if live.intersection(map(id, equation.outvars)) or (with_effects and equation.effects):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def called_by(equation: Equation) -> Jaxpr | None:
    """Returns the program that an equation merely calls, or None for any other operation.

    For a choice between platforms, it returns the CPU's branch.
    """
    if platforms := equation.params.get("branches_platforms"):
        wanted = (not names or "cpu" in names for names in platforms)
        return next(itertools.compress(equation.params["branches"], wanted))
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def arguments_for(called: Jaxpr, inputs: Sequence[Any]) -> Sequence[Any]:
    """Returns those of a calling equation's `inputs` that are passed to the `called` program."""
    return inputs[len(inputs) - len(opened(called).invars) :]


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """Returns how many of a scan's inputs are constants, and how many after them are carried."""
    if "ft_in" in params:  # From JAX 0.12.
        constants, carried, _ = map(len, params["ft_in"].unpack())
        return constants, carried
    return params["num_consts"], params["num_carry"]


def unknown_parameters(equation: Equation) -> list[str]:
    """Names an equation's parameters that are set to something that hcjax does not know."""
    return [
        name
        for name, value in equation.params.items()
        if name not in _KNOWN_PARAMETERS
        and value is not None
        and str(value) not in _KNOWN_VALUES.get(name, ())
    ]
