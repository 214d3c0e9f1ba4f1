"""Finds the command, and turns bad input into a message and exit status 2."""

import gc
import importlib
import itertools
import os
import sys
import textwrap
import threading
import traceback
from collections.abc import Callable, Sequence
from types import ModuleType

from absl import flags

from hcjax.cli.named_inputs import named_inputs
from hcjax.cli.plain_warnings import plain_warnings
from hcjax.core.errors import InputError, is_out_of_memory, suggest
from hcjax.io import inputs
from hcjax.io.compilation_cache import cache_compilations
from hcjax.io.progress import reporting_waits

# Each is a module here, with a docstring, `ARGUMENTS`, `define_flags` and `run`.
# They import JAX inside `run`, so that help is instant.
COMMANDS = {
    "decide": ("Make one allocation step for each scenario in a file.", "Reading and deciding"),
    "run": ("Run a whole episode for each scenario in a file.", "Reading and running"),
    "sample": ("Write random scenarios.", "Sampling"),
    "compare": ("Run policies side by side on random episodes.", "Playing episodes"),
    "import-tables": ("Make a scenario from CSV files or a workbook.", "Reading the tables"),
    "import-firms": ("Make a scenario from NASA FIRMS fire detections.", "Reading and clustering"),
    "settings": ("List the settings of random instances.", "Working"),
    "generate": ("Write a dataset with exact labels.", "Labelling"),
    "train": ("Train a policy, on a dataset or in the simulator.", "Compiling and training"),
    "evaluate": ("Score policies against exact labels.", "Evaluating"),
    "sweep": ("Run a grid or random search over settings, on Dask.", "Waiting for trials"),
    "export": ("Write a policy as one compiled, portable file.", "Tracing and exporting"),
    "bundle": ("Write a folder to submit to the Robotarium.", "Tracing and rehearsing"),
    "fleet": ("Stand in for a scenario's robots, as a ROS 2 node.", "Standing in for the robots"),
    "team": ("Run one team as a process that talks to its neighbours.", "Compiling, or waiting"),
}
"""Each command's summary, and what it says that it is doing during a long silence."""
_HELP_FLAGS = {"--help", "-help", "-h", "--helpfull", "--helpshort"}


def _overview() -> str:
    rows = "\n".join(f"  {name:<15}{summary}" for name, (summary, _) in COMMANDS.items())
    return (
        "Usage: hcjax COMMAND [ARGUMENTS] [--flag=value ...] [--flagfile=FILE]\n\n"
        f"{rows}\n\nTry `hcjax run example:ridge`, or `hcjax COMMAND --help`.\n"
        "`hcjax-testbed` drives robots."
    )


def _describe(flag: flags.Flag) -> str:
    plain = flag.boolean or flag.default in (None, [])
    default = "" if plain else f" Default: {flag.default_unparsed}."
    indent = " " * 6
    text = textwrap.fill(
        f"{flag.help}{default}", 96, initial_indent=indent, subsequent_indent=indent
    )
    return f"  --{flag.name}\n{text}"


def run_command(program: str, command: ModuleType, argv: Sequence[str], activity: str) -> None:
    """Parses `argv` with the command's own flags, and runs it with its inputs protected.

    `activity` is what the terminal shows during a long silence.
    """
    values = flags.FlagValues()
    values.set_gnu_getopt(True)
    command.define_flags(values)
    usage = " ".join([program, *command.ARGUMENTS, "[--flag=value ...]"])
    if _HELP_FLAGS.intersection(argv):
        listing = "\n".join(_describe(values[name]) for name in values)
        print(f"Usage: {usage}\n\n{(command.__doc__ or '').strip()}\n\nFlags:\n{listing}")
        return
    try:
        arguments = values([program, *argv])[1:]
    except flags.Error as error:
        raise InputError(f"{error}\nSee `{program} --help`.") from None
    spare = len(arguments) - len(command.ARGUMENTS)
    if spare < 0 or (spare and not "".join(command.ARGUMENTS).endswith("...")):
        raise InputError(f"Usage: {usage}\nSee `{program} --help`.")
    _refuse_repeated_lists(values, argv)
    cache_compilations()
    # From Python 3.14, tqdm's own lock would start a helper process, which complains after a kill.
    importlib.import_module("tqdm").tqdm.set_lock(threading.RLock())
    # Importing and tracing make millions of small objects, of which few are garbage.
    gc.set_threshold(50_000, 50, 100)
    try:
        with reporting_waits(activity), inputs.protecting(named_inputs(values, arguments, argv)):
            command.run(values, *arguments)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        reason = str(error).partition("\n")[0][:200]
        cure = "Lower --chunk_size, or use" if "chunk_size" in values else "Use"
        raise InputError(
            f"out of memory ({reason}). {cure} fewer teams, links, robots or steps."
        ) from None


def _refuse_repeated_lists(values: flags.FlagValues, argv: Sequence[str]) -> None:
    """A second `--data=...` looks as if it adds to the first, but absl would drop the first."""
    typed = [word.lstrip("-").partition("=")[0] for word in argv if word.startswith("-")]
    lists = [x for x in typed if x in values and isinstance(values[x].parser, flags.ListParser)]
    for name, other in itertools.combinations(lists, 2):
        if values[name].value is values[other].value:  # An alias shares its flag's very list.
            raise InputError(f"--{name} is given twice. Give it once, with commas: --{name}=A,B.")


def exit_status(program: str, work: Callable[[], None]) -> int:
    """Does the work, and reports what a user can mend without a traceback."""
    try:
        with plain_warnings(program):
            work()
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would fail again on its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _failed(141)
    except KeyboardInterrupt:
        print(f"{program}: interrupted.", file=sys.stderr)
        return _failed(130)
    except Exception as error:
        if complaint := _complaint(error):
            print(f"{program}: {complaint}", file=sys.stderr)
            return _failed(2)
        if not _spans_hosts():
            raise
        traceback.print_exc()
        return _failed(1)
    return 0


def _complaint(error: Exception) -> str | None:
    text = str(error)
    if isinstance(error, InputError | OSError):
        return text
    if _spans_hosts() and "gloo" in text.lower():
        return "another host has stopped or cannot be reached. See its own message."
    return None


def _spans_hosts() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _failed(status: int) -> int:
    if _spans_hosts():
        # JAX's usual exit waits for the other hosts, which are waiting for this one.
        sys.stderr.flush()
        os._exit(status)
    return status


def _dispatch(argv: Sequence[str]) -> None:
    if not argv or argv[0] in {"help", *_HELP_FLAGS}:
        if argv[1:] and argv[1] in COMMANDS:
            _dispatch([argv[1], "--help"])
        else:
            print(_overview())
    elif argv[0] == "--version":
        print(importlib.import_module("importlib.metadata").version("hcjax"))
    elif argv[0] in COMMANDS:
        command = importlib.import_module(f"hcjax.cli.{argv[0].replace('-', '_')}")
        run_command(f"hcjax {argv[0]}", command, argv[1:], COMMANDS[argv[0]][1])
    else:
        raise InputError(f"Unknown command {argv[0]!r}. {suggest(argv[0], COMMANDS)}")


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status("hcjax", lambda: _dispatch(sys.argv[1:] if argv is None else argv))
