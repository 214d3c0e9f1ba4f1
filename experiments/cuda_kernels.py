"""Counts a compiled GPU program's kernels, and the bytes that they touch, loop by loop."""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?(%[\w.-]+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?(%[\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)$", re.M)
_NAME = re.compile(r"%[\w.-]+")
# These only rename memory, or call other computations.
_FREE = frozenset(
    """parameter constant tuple get-tuple-element bitcast opt-barrier while conditional call
    copy-done async-done""".split()  # noqa: SIM905
)
_LOOKUPS = ("gather", "dynamic-slice", "slice")
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}


class Loop(NamedTuple):
    """One turn of a loop, a choice's dearest branch or a whole program, without the loops inside.

    Attributes:
      kernels: The bytes that each kernel or copy reads and writes, by its name.
      turns: How many, or None if the GPU must send its condition to the host after each.
      scatters: How many kernels add floats by atomic operations, and so in any order.
      loops: Those inside it.
    """

    kernels: dict[str, int]
    turns: int | None
    scatters: int
    loops: list["Loop"]

    def walk(self) -> Iterator["Loop"]:
        yield self
        for loop in self.loops:
            yield from loop.walk()

    def total(self, count: Callable[["Loop"], float]) -> float:
        """Adds up a count over all the known turns, and one turn of each loop that has none."""
        return (self.turns or 1) * (count(self) + sum(loop.total(count) for loop in self.loops))


class _Instruction(NamedTuple):
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def bytes(self) -> int:
        arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        sizes = (math.prod(map(int, re.findall(r"\d+", axes))) for _, axes in arrays)
        return sum(n * int(bits or 8) // 8 for n, (bits, _) in zip(sizes, arrays, strict=True))

    def called(self, *roles: str) -> list[str]:
        found = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{.*?\}}|\S+)", self.attributes)
        return _NAME.findall(" ".join(found))


Computation = dict[str, _Instruction]


def read_program(text: str) -> Loop:
    """Reads the text of a program that XLA has optimised for a GPU."""
    found = _COMPUTATION.findall(text)
    computations = {
        name: {
            own: _Instruction(shape, operation, _NAME.findall(operands), attributes)
            for own, shape, operation, operands, attributes in _INSTRUCTION.findall(body)
        }
        for _, name, body in found
    }

    def read(names: list[str], turns: int | None) -> Loop:
        kernels, scatters, loops, names = {}, 0, [], list(names)
        for computation in map(computations.__getitem__, names):
            for name, one in computation.items():
                if one.operation == "while":
                    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', one.attributes)
                    parts = one.called("body") if known else one.called("body", "condition")
                    loops.append(read(parts, int(known[1]) if known else None))
                elif one.operation == "conditional":
                    branches = (read([x], None) for x in one.called("branch_computations"))
                    loops.append(max(branches, key=lambda x: sum(x.kernels.values())))
                elif one.operation == "call":
                    names += one.called("to_apply")
                elif one.operation not in _FREE:
                    fused = computations[one.called("calls")[0]] if one.called("calls") else {}
                    kernels[name] = _touched(one, computation, fused)
                    scatters += any(_adds_in_any_order(x, computations) for x in fused.values())
        return Loop(kernels, turns, scatters, loops)

    return read([name for entry, name, _ in found if entry], 1)


def _touched(kernel: _Instruction, around: Computation, fused: Computation) -> int:
    """Counts only the part of an array that a kernel looks up, or that it writes in place."""
    if "__cublas" in kernel.attributes:
        # Beside its result is a workspace of one size, which a small product leaves alone.
        kernel = kernel._replace(shape=re.sub(r"s8\[\d+\]", "", kernel.shape))
    if not fused:
        return kernel.bytes + sum(around[name].bytes for name in kernel.operands)
    total = kernel.bytes

    def read(name: str) -> int:
        nonlocal total
        amount = 0
        for own, user in fused.items():
            if name not in user.operands:
                continue
            if user.operation == "bitcast":
                amount += read(own)
            elif user.operation in _UPDATES and user.operands[0] == name:
                total -= user.bytes - fused[user.operands[_UPDATES[user.operation]]].bytes
            else:
                looks_up = user.operation in _LOOKUPS and user.operands[0] == name
                amount += (user if looks_up else fused[name]).bytes
        return min(amount, fused[name].bytes)

    inputs = sum(read(name) for name, one in fused.items() if one.operation == "parameter")
    return max(total, 0) + inputs


def _adds_in_any_order(one: _Instruction, computations: dict[str, Computation]) -> bool:
    if one.operation != "scatter" or "unique_indices=true" in one.attributes:
        return False
    combiner = computations[one.called("to_apply")[0]].values()
    return any(x.operation == "add" and x.shape.startswith("f") for x in combiner)
