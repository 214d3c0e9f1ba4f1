"""Translates a traced JAX function into NumPy source.

On small arrays NumPy's cost is per call, so the translation drops unused work, folds constants,
shares repeated expressions, and leaves a broadcast undone until something needs it.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from hcjax.core import jaxprs
from hcjax.core.jaxprs import Equation, Jaxpr
from hcjax.deploy import primitives

HEADER = """import numpy as np
from scipy import special

import hcjax.deploy.onboard.operations as ops
"""
_IDENTITIES = {"optimization_barrier", "stop_gradient", "copy", "name", "sharding_constraint"}


@dataclasses.dataclass(frozen=True)
class Value:
    """An array in the generated code.

    Attributes:
      code: A variable or a constant.
      shape: Its shape there, which broadcasts to its shape in JAX.
      known: Whether it is a constant.
    """

    code: str
    shape: tuple[int, ...]
    known: bool = False


class Translator:
    """Writes functions `name(arrays, c)`, where `c` is the dict `constants`."""

    def __init__(self) -> None:
        self._constants: dict[tuple[object, ...], tuple[str, np.ndarray]] = {}
        self._namespace: dict[str, Any] = {"c": {}}
        exec(HEADER, self._namespace)
        self._functions: list[str] = []
        self._lines: list[str] = []
        self._seen: dict[str, Value] = {}
        self._depth = 1
        self._numbers = itertools.count()

    @property
    def source(self) -> str:
        return "\n\n".join([HEADER, *self._functions])

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """The arrays that `source` reads."""
        source = self.source
        return {name: array for name, array in self._constants.values() if f'"{name}"' in source}

    def add(self, name: str, function: Callable[..., Any], inputs: Mapping[str, Any]) -> None:
        """Translates a function from a dict of arrays, shaped as `inputs`, to an array or dict."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(dict(inputs))
        self._lines, self._seen = [], {}
        given = [Value(f"arrays[{key!r}]", inputs[key].shape) for key in sorted(inputs)]
        results = [f"np.array({result.code})" for result in self._whole(traced, given)]
        if isinstance(shapes, dict):
            entries = (
                f"{key!r}: {code}" for key, code in zip(sorted(shapes), results, strict=True)
            )
            results = [f"{{{', '.join(entries)}}}"]
        self._write(f"return {results[0]}")
        top = f'@np.errstate(all="ignore")\ndef {name}(arrays, c):'
        self._functions.append("\n".join([top, *self._lines, ""]))

    def constant(self, array: Any) -> Value:
        array = np.asarray(array)
        if not array.ndim:
            number = array.item() if np.isfinite(array) else str(array)
            return Value(f"np.{array.dtype.type.__name__}({number!r})", (), True)
        key = (array.dtype, array.shape, array.tobytes())
        name, _ = self._constants.setdefault(key, (f"k{len(self._constants)}", array))
        self._namespace["c"][name] = array
        return Value(f'c["{name}"]', array.shape, True)

    def _compute(self, code: str, shape: tuple[int, ...], inputs: Sequence[Value]) -> Value:
        if all(value.known for value in inputs):
            with np.errstate(all="ignore"):
                return self.constant(eval(code, self._namespace))
        if code not in self._seen:
            self._seen[code] = self._variable(shape)
            self._write(f"{self._seen[code].code} = {code}")
        return self._seen[code]

    def _variable(self, shape: tuple[int, ...]) -> Value:
        return Value(f"v{next(self._numbers)}", shape)

    def _write(self, line: str) -> None:
        self._lines.append("    " * self._depth + line)

    def _assign(self, targets: Sequence[Value], values: Sequence[Value]) -> None:
        left, right = ("".join(f"{x.code}, " for x in side) for side in (targets, values))
        self._write(f"({left}) = ({right})")

    @contextlib.contextmanager
    def _block(self, opening: str) -> Iterator[None]:
        self._write(opening)
        seen, self._depth = dict(self._seen), self._depth + 1
        yield
        self._seen, self._depth = seen, self._depth - 1

    def _spread(self, values: Sequence[Value], variables: Sequence[Any]) -> list[Value]:
        """Does the broadcasts that were put off."""
        return [
            value
            if value.shape == (shape := variable.aval.shape)
            else self._compute(f"np.full({shape}, {value.code})", shape, [value])
            for value, variable in zip(values, variables, strict=True)
        ]

    def _whole(self, traced: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
        return self._spread(self._inline(traced, inputs), jaxprs.opened(traced).outvars)

    def _inline(self, traced: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
        constants = map(self.constant, jaxprs.constants_of(traced))
        values = dict(zip(jaxprs.inputs_of(traced), [*constants, *inputs], strict=True))

        def read(atom: Any) -> Value:
            if isinstance(atom, core.Literal):
                return self.constant(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return values[atom]

        for equation in jaxprs.live_equations(traced):
            results = self._equation(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxprs.opened(traced).outvars]

    def _equation(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        shapes = [variable.aval.shape for variable in equation.outvars]
        if name in _IDENTITIES:
            return inputs
        if (called := jaxprs.called_by(equation)) is not None:
            return self._inline(called, jaxprs.arguments_for(called, inputs))
        if name == "platform_index":
            return [self.constant(np.int32(0))]
        if unknown := jaxprs.unknown_parameters(equation):
            given = ", ".join(f"{key}={params[key]!s:.40}" for key in unknown)
            raise primitives.untranslatable(f"{name!r} with {given}")
        if name == "broadcast_in_dim":
            (value,) = inputs
            sizes = dict(zip(params["broadcast_dimensions"], value.shape, strict=False))
            shape = tuple(sizes.get(axis, 1) for axis in range(len(shapes[0]))) if sizes else ()
            if shape == value.shape:
                return inputs
            return [self._compute(f"{value.code}.reshape{shape}", shape, inputs)]
        if code := primitives.elementwise(equation, [value.code for value in inputs]):
            shape = np.broadcast_shapes(*(value.shape for value in inputs))
            return inputs if code == inputs[0].code else [self._compute(code, shape, inputs)]

        inputs = self._spread(inputs, equation.invars)
        if name in ("while", "scan", "cond"):
            results = [self._variable(shape) for shape in shapes]
            getattr(self, f"_{name}")(params, inputs, results)
            return results
        codes = [value.code for value in inputs]
        code = primitives.structural(equation, codes, lambda array: self.constant(array).code)
        if not equation.primitive.multiple_results:
            return [self._compute(code, shapes[0], inputs)]
        results = [self._variable(shape) for shape in shapes]
        self._write(f"{''.join(f'{result.code}, ' for result in results)}= {code}")
        return results

    def _while(self, params: Mapping[str, Any], inputs: list[Value], state: list[Value]) -> None:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        self._assign(state, inputs[second:])
        with self._block("while True:"):
            (going,) = self._whole(params["cond_jaxpr"], inputs[:first] + state)
            # Under `vmap` each row has a condition of its own, and keeps its state once done.
            with self._block(f"if not {going.code}.any():"):
                self._write("break")
            after = self._whole(params["body_jaxpr"], inputs[first:second] + state)
            if going.shape:
                for index, (new, old) in enumerate(zip(after, state, strict=True)):
                    rows = going.shape + (1,) * (len(old.shape) - len(going.shape))
                    code = f"np.where({going.code}.reshape{rows}, {new.code}, {old.code})"
                    after[index] = self._compute(code, old.shape, [old])
            self._assign(state, after)

    def _scan(self, params: Mapping[str, Any], inputs: list[Value], results: list[Value]) -> None:
        fixed, carried = jaxprs.scan_counts(params)
        state, stacks, index = results[:carried], results[carried:], self._variable(())
        self._assign(state, inputs[fixed : fixed + carried])
        stacked = jaxprs.opened(params["jaxpr"]).outvars[carried:]
        for stack, row in zip(stacks, stacked, strict=True):
            self._write(f"{stack.code} = np.empty({stack.shape}, np.{row.aval.dtype})")
        order = f"range({params['length']}){'[::-1]' if params['reverse'] else ''}"
        with self._block(f"for {index.code} in {order}:"):
            rows = [
                Value(f"{x.code}[{index.code}]", x.shape[1:]) for x in inputs[fixed + carried :]
            ]
            after = self._whole(params["jaxpr"], inputs[:fixed] + state + rows)
            slots = [Value(f"{stack.code}[{index.code}]", ()) for stack in stacks]
            self._assign(state + slots, after)

    def _cond(self, params: Mapping[str, Any], inputs: list[Value], results: list[Value]) -> None:
        for number, branch in enumerate(params["branches"]):
            with self._block(f"if {inputs[0].code} == {number}:"):
                self._assign(results, self._whole(branch, inputs[1:]))
