"""A user's code as text, which unlike a trace is the same under every version of JAX."""

import ast
import contextlib
import functools
import inspect
import sys
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

# An array that JAX computed may be rounded otherwise by another version.
_BITS_KEPT = 12


def source_text(code: Any) -> str:
    """Returns a function, class or module, without its comments, docstrings and layout."""
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
        for node in ast.walk(tree):
            if isinstance(body := getattr(node, "body", None), list):
                body[:] = [x for x in body if not _is_docstring(x)] or [ast.Pass()]
        return ast.unparse(tree)
    return ""


def text_with_all_it_reads(code: Any, owner: Any = None) -> str:
    """Adds the constants and the user's helpers that `code` names. `owner` is its `self`."""
    package = str(getattr(code, "__module__", "")).partition(".")[0]
    # Holding each value keeps its identity from being used again.
    seen: dict[int, Any] = {id(owner): owner}

    def describe(value: Any) -> Iterator[str]:
        if isinstance(value, bool | int | float | str | None):
            yield repr(value)
        elif id(value) not in seen:
            seen[id(value)] = value
            if hasattr(type(value), "__array__") and not inspect.isclass(value):
                with contextlib.suppress(TypeError, ValueError):
                    fraction, exponent = np.frexp(np.asarray(value, float))
                    yield np.ldexp(np.rint(fraction * 2**_BITS_KEPT), exponent).tobytes().hex()
            elif (inspect.isfunction(value) or inspect.isclass(value)) and _is_users(
                value, package
            ):
                yield (text := source_text(value))
                yield from describe(_named_in(text, value, owner, package))
            else:
                for member in _members(value, package):
                    yield from describe(member)

    return "\n".join(describe(code))


def _named_in(text: str, code: Any, owner: Any, package: str) -> list[Any]:
    """Returns what the names in `text`, the source of `code`, stand for now."""
    scope = dict(getattr(sys.modules.get(code.__module__), "__dict__", {}))
    found = []
    if inspect.isfunction(code := inspect.unwrap(code)):
        own = code.__code__
        # A local variable hides a global one of the same name.
        scope = code.__globals__ | dict.fromkeys([*own.co_varnames, *own.co_cellvars])
        for name, cell in zip(own.co_freevars, code.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                scope[name] = cell.cell_contents
        found += [code.__defaults__, code.__kwdefaults__]
    if "super()" in text:
        found += [vars(x).get(code.__name__) for x in type(owner).__mro__ if _is_users(x, package)]
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Name):
            found.append(scope.get(node.id))
        elif isinstance(node, ast.Attribute):
            first, *rest = ast.unparse(node).split(".")
            start = owner if first == "self" else scope.get(first)
            if _is_users(start, package):
                with contextlib.suppress(AttributeError):
                    found.append(functools.reduce(inspect.getattr_static, rest, start))
    return [value for value in found if value is not None]


def _members(value: Any, package: str) -> list[Any]:
    """Returns what a container, a wrapper or an object of the user's holds."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismodule(value):
        return []
    if _is_users(type(value), package):
        return [type(value), getattr(value, "__dict__", None)]
    inner = (getattr(value, name, None) for name in ("__wrapped__", "__func__", "fget"))
    return [one for one in inner if callable(one)]


def _is_users(value: Any, package: str) -> bool:
    """Says whether it was defined in `package`, or else in no library."""
    name = value.__name__ if inspect.ismodule(value) else str(getattr(value, "__module__", "hcjax"))
    top, file = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None) or ""
    installed = top in sys.stdlib_module_names or "-packages" in file
    return top != "hcjax" and (top == package or not installed)


def _is_docstring(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
