"""Tells whether a user's code has changed since something that depends on it was stored."""

import functools
import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from hcjax.io.source_text import source_text, text_with_all_it_reads

Fingerprint = dict[str, Any]
"""Plain JSON: the versions that traces depend on, and a list of hashes for each part.

They are of its trace, its source, and its source with all that it reads. Two fingerprints are
compared by as many as both have.
"""


def fingerprint(
    parts: Mapping[str, Sequence[str | None]], calls_hcjax: bool = False
) -> Fingerprint:
    """If the code `calls_hcjax`, its traces may change with hcjax as they do with JAX."""
    import jax

    versions = {"jax": jax.__version__, **({"hcjax": _own_digest()} if calls_hcjax else {})}
    return {**versions, "parts": {name: list(hashes) for name, hashes in parts.items()}}


def traced_part(source: Any, function: Callable[..., Any], *arguments: Any) -> tuple[str, str, str]:
    """Hashes what `function` computes, and the text of `source`, which defines it."""
    import jax

    from hcjax.core.tracing import standard_numerics, trace_digest

    with jax.enable_x64(False):
        trace = standard_numerics(trace_digest)(function, *arguments)
    owner = getattr(function, "__self__", None)
    return trace, source_digest(source), text_digest(text_with_all_it_reads(source, owner))


def source_digest(code: Any) -> str:
    """Hashes a function, class or module, without its comments, docstrings and layout."""
    return text_digest(text) if (text := source_text(code)) else ""


def text_digest(text: str | bytes) -> str:
    return hashlib.sha256(text if isinstance(text, bytes) else text.encode()).hexdigest()[:16]


def changed_parts(
    stored: Any, now: Fingerprint | None, among: Collection[str] | None = None
) -> list[str]:
    """Names the parts that differ. With nothing stored or nothing to compare, none does.

    A trace sees all that the code reads, so it decides. Between versions, traces may differ for
    the same code, and if they do the source decides.
    """
    if not isinstance(stored, Mapping) or not isinstance(stored.get("parts"), Mapping) or not now:
        return []
    old, new = stored["parts"], now["parts"]

    def differs(name: str) -> bool:
        if name not in old or name not in new:
            return True
        (before, after), *sources = zip(old[name], new[name], strict=False)
        if after is not None and (before == after or traces_compare(stored, now)):
            return before != after
        return any(before != after for before, after in sources)

    return [
        name for name in sorted({*old, *new}) if (among is None or name in among) and differs(name)
    ]


def traces_compare(stored: Any, now: Fingerprint) -> bool:
    """Says whether the same code would have the same traces in both."""
    return isinstance(stored, Mapping) and all(
        stored.get(x) == now.get(x) for x in ("jax", "hcjax")
    )


@functools.cache
def _own_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return text_digest(b"".join(map(Path.read_bytes, files)))
