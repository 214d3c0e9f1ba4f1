"""Keeps traced programs between runs of a command, as JAX keeps compiled ones.

Only a program made of hcjax's own code is kept, under a hash of that code's files and of all that
the program is specialised on. A user's code could change unseen, so it is traced every time.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from hcjax.core.rules import Rules
from hcjax.io import storage
from hcjax.runtime import devices


class _NotOursError(Exception):
    """A program depends on something that a hash cannot vouch for."""


def with_stored_trace(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a function that is about to be traced, and that reads nothing but its arguments."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = [jax.typeof(leaf) for leaf in leaves]
        if not (path := _path_for(function, structure, types)):
            return function(*arguments)
        if not (program := _read(path)):
            flat = functools.wraps(function)(lambda x: function(*jax.tree.unflatten(structure, x)))
            shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
            platforms = ["cpu"] if devices.on_cpu() else None
            program = jax.export.export(jax.jit(flat), platforms=platforms)(shapes)
            _write(path, program)
            # A program that was read back lowers differently, so the next run would compile anew.
            program = _read(path) or program
        return program.call(leaves)

    return traced


def _path_for(function: Callable[..., Any], structure: Any, types: list[Any]) -> Path | None:
    folder = os.environ.get(storage.TRACES_VARIABLE)
    if not folder or devices.count() > 1:
        return None
    try:
        shape = _describe(structure), [(x.shape, str(x.dtype), x.weak_type) for x in types]
    except _NotOursError:
        return None
    settings = sorted(jax.config.values.items())
    origin = _source_stamp(), devices.platform(), function.__module__, function.__qualname__
    return Path(folder, hashlib.sha256(repr((origin, settings, shape)).encode()).hexdigest())


def _describe(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [_describe(entry) for entry in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe([value.node_data(), value.children()])
    kind = value if isinstance(value, type) else type(value)
    if kind.__module__.startswith("hcjax.") or kind in (tuple, list, dict, type(None)):
        name = f"{kind.__module__}:{kind.__qualname__}"
        if value is kind:
            return name
        if isinstance(value, Rules):
            return name, _describe(sorted(vars(value).items()))
        if dataclasses.is_dataclass(value):
            compared = [one.name for one in dataclasses.fields(value) if one.compare]
            return name, _describe([getattr(value, field) for field in compared])
    raise _NotOursError


@functools.cache
def _source_stamp() -> str:
    """Changes when hcjax, or a library that shapes its programs, is edited or installed again."""
    package, libraries = Path(__file__).parent.parent, Path(jax.__file__).parent.parent
    installed = [
        path for name in ("jax", "flax", "jraph") for path in libraries.glob(f"{name}*-info")
    ]
    files = [(path, path.stat()) for path in sorted([*package.rglob("*.py"), *installed])]
    return repr([jax.__version__, *((str(path), x.st_size, x.st_mtime_ns) for path, x in files)])


def _read(path: Path) -> Any:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, program = content[:32], content[32:]
    intact = hashlib.sha256(program).digest() == checksum
    return jax.export.deserialize(bytearray(program)) if intact else None


def _write(path: Path, program: Any) -> None:
    """A cache that cannot be written only costs time."""
    content = bytes(program.serialize())
    with contextlib.suppress(OSError), storage.atomic_path(path) as scratch:
        scratch.write_bytes(hashlib.sha256(content).digest() + content)
