"""Describes an array of an instance once, so that nothing that stores or sends one lists them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Field(NamedTuple):
    """One array of an instance.

    Attributes:
      part: `teams`, `robots` or `links`, or empty for an array of the instance itself.
      name: Its attribute there.
      kind: `float`, `int` or `bool`.
      axes: Each axis's length, or its name, such as `teams`, `robots` or `capabilities`.
      default: The value that it has in a file or an instance that lacks it. None if none may.
      optional: True if an instance may hold None in its place, which costs nothing.
      least: The least value that makes sense.
      padding: Its value for a team or a robot that is not valid.
    """

    part: str
    name: str
    kind: type
    axes: tuple[int | str, ...]
    default: float | None = None
    optional: bool = False
    least: float = -np.inf
    padding: float = 0

    @property
    def path(self) -> str:
        """Its key in the result of `trees.flatten`."""
        return f"{self.part}/{self.name}".lstrip("/")

    @property
    def label(self) -> str:
        """A flat name that no other field has, such as `robot_speed`."""
        return f"{self.part[:-1]}_{self.name}".lstrip("_")

    @property
    def dtype(self) -> np.dtype:
        """Its type in files and messages."""
        return np.dtype({float: np.float32, int: np.int32, bool: np.bool_}[self.kind])

    def of(self, instance: Any) -> Any:
        """Returns the array, or None if the instance lacks it."""
        return getattr(getattr(instance, self.part) if self.part else instance, self.name)

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        """Returns its shape, given the length of each named axis in `sizes`."""
        return tuple(sizes[axis] if isinstance(axis, str) else axis for axis in self.axes)


def array(kind: type, *axes: int | str, default_factory: Any = None, **facts: float) -> Any:
    """Declares a dataclass's attribute as a `Field`, with any `default`, `least` and `padding`.

    One with a `default` is optional, unless a `default_factory` fills it in.
    """
    optional = "default" in facts and not default_factory
    about = {"array": {"kind": kind, "axes": axes, "optional": optional, **facts}}
    if optional:
        return dataclasses.field(default=None, metadata=about)
    return dataclasses.field(default_factory=default_factory or dataclasses.MISSING, metadata=about)


def fields_of(part: str, owner: type) -> list[Field]:
    """Returns the attributes of a dataclass that `array` declared, in order."""
    declared = (one for one in dataclasses.fields(owner) if "array" in one.metadata)
    return [Field(part, one.name, **one.metadata["array"]) for one in declared]
