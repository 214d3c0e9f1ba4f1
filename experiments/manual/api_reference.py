"""Writes the public names' docstrings as Markdown."""

import importlib
import inspect
import re
from typing import Any

import hcjax

_MODULES = ("hcjax", "hcjax.environment", "hcjax.gym", "hcjax.team_environment", "hcjax.pettingzoo")
_NOT_PUBLIC = {"complaint", "description", "draw_settings", "replace", "shares", "site_keys"}
_NOT_PUBLIC |= {"site_settings", "travel_time"}
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Yields):\n((?:  .*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^  (\*{0,2}\w+): ", re.MULTILINE)


def api_reference() -> str:
    parts = []
    for module in map(importlib.import_module, _MODULES):
        parts.append(f"## {module.__name__}")
        for name in sorted(module.__all__, key=str.lower):
            member = getattr(module, name)
            # Aliases of types have no docstring of their own.
            if not getattr(member, "__module__", "").startswith("hcjax"):
                continue
            other = member.__name__ != name and member.__name__ in module.__all__
            text = [f"The same as `{member.__name__}`."] if other else _describe(name, member)
            parts += [f"### {name}", *text]
    return "\n\n".join(parts)


def _describe(name: str, member: Any) -> list[str]:
    if not inspect.isclass(member):
        return [f"`{name}{_signature(member)}`", _markdown(member)]
    parts = [_markdown(member)]
    ours = [kind for kind in member.__mro__[::-1] if kind.__module__.startswith("hcjax")]
    # A public base class has its own entry.
    public = [at for at, kind in enumerate(ours[:-1]) if kind.__name__ in dir(hcjax)]
    own = {key: x for kind in ours[max(public, default=-1) + 1 :] for key, x in vars(kind).items()}
    for key, method in own.items():
        if key[0] == "_" or key in _NOT_PUBLIC or not method.__doc__:
            continue
        if isinstance(method, property):
            parts.append(f"**`{name}.{key}`**: {_markdown(method)}")
        elif inspect.isfunction(method):
            parts.append(f"**`{name}.{key}{_signature(method)}`**: {_markdown(method)}")
    return parts


def _signature(function: Any) -> str:
    """Leaves out the types, which the text gives with their shapes."""
    plain = [
        one.replace(annotation=one.empty)
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]
    return str(inspect.Signature(plain))


def _markdown(member: Any) -> str:
    return _SECTION.sub(_section, inspect.cleandoc(member.__doc__)).strip()


def _section(found: re.Match[str]) -> str:
    title, body = found.groups()
    if title in ("Returns", "Yields"):
        return f"{title}: {' '.join(body.split())}\n"
    _, *entries = _ENTRY.split(body)
    pairs = zip(entries[::2], entries[1::2], strict=True)
    lines = [f"- `{name}`: {' '.join(text.split())}\n" for name, text in pairs]
    return "".join([f"{title}:\n\n" * (title != "Args"), *lines])
