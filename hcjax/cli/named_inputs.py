"""Finds the files that a command line names as inputs, before the command has read any."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from absl import flags

from hcjax.policies.policy_table import record_of

_PATH_FLAGS = ("data", "teams", "robots", "links", "lab", "zenoh_config")
_POLICY_FLAGS = ("policy", "policies", "start_from", "teacher")
_CODE_FLAGS = (*_POLICY_FLAGS, "mission", "network", "backend")


def named_inputs(
    values: flags.FlagValues, arguments: Sequence[str], argv: Sequence[str]
) -> Iterator[Path]:
    """Yields each path that an argument or a flag may stand for. Not all of them exist."""
    for word in (*arguments, *_words(values, _PATH_FLAGS)):
        yield from (Path(word), Path(word.rpartition(":")[0] or word))  # As in book.xlsx:SHEET.
    for word in itertools.filterfalse(record_of, _words(values, _POLICY_FLAGS)):
        yield from (Path(word), Path(word, "policy.npz"))
    for word in _words(values, _CODE_FLAGS):
        if ":" in word:
            yield Path(f"{word.partition(':')[0].replace('.', '/')}.py")
    yield from _flag_files(argv, set())


def _words(values: flags.FlagValues, names: Iterable[str]) -> Iterator[str]:
    for value in (values[name].value for name in names if name in values):
        yield from (
            x for x in (value if isinstance(value, list) else [value]) if isinstance(x, str)
        )


def _flag_files(words: Sequence[str], found: set[Path]) -> set[Path]:
    """Adds to `found` the flag files that `words` name, and those that these name in turn."""
    for word, following in itertools.pairwise([*words, ""]):
        name, _, value = word.strip().partition("=")
        path = Path(value or following)
        if name in ("--flagfile", "-flagfile") and (path := path.expanduser()) not in found:
            found.add(path)
            with contextlib.suppress(OSError):
                if path.is_file():  # A pipe can be read only once.
                    _flag_files(path.read_text(errors="replace").splitlines(), found)
    return found
