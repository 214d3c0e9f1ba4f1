"""Starts the teams' processes on this computer, and sees that none outlives the command."""

import contextlib
import os
import shlex
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import IO

from hcjax.core.errors import InputError
from hcjax.teams.processes.roster import Roster

_BYTES_A_PROCESS = 300 * 2**20


class Processes:
    """The teams that this command started."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._started: dict[int, tuple[subprocess.Popen[bytes], IO[bytes]]] = {}
        self._commands: dict[int, str] = {}

    def start(self, team: int, arguments: Sequence[str], errors: IO[bytes]) -> None:
        # -P keeps the working folder's modules from shadowing installed ones.
        command = [sys.executable, "-P", "-m", "hcjax", "team", *arguments]
        # An accelerator can be opened only once, and one team has no use for it.
        environment = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "0"}
        quiet = subprocess.DEVNULL
        # In a group of its own, a team misses the Ctrl-C that is meant for the world.
        process = subprocess.Popen(
            command, env=environment, stdin=quiet, stdout=quiet, stderr=errors, process_group=0
        )
        self._started[team] = process, errors
        self._commands[team] = shlex.join(["hcjax", "team", *arguments])

    def killed(self) -> list[int]:
        """Returns the teams that a signal has ended. Raises for one that failed by itself."""
        for team, (process, errors) in self._started.items():
            if 0 < (process.poll() or 0) < 128:
                errors.seek(0)
                reason = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise InputError(
                    f"The team {self._names[team]!r} failed: {reason.removeprefix('hcjax: ')}"
                )
        return [team for team, (process, _) in self._started.items() if process.poll() is not None]

    def command_if_ended(self, team: int) -> str | None:
        """Returns what starts a team again, if it was started here and has ended."""
        ended = team in self._started and self._started[team][0].poll() is not None
        return self._commands[team] if ended else None

    def stop(self) -> None:
        for process, _ in self._started.values():
            process.kill()
        for process, _ in self._started.values():
            process.wait()


@contextlib.contextmanager
def start_teams(
    roster: Roster, addresses: Mapping[int, str], file: str, flags: Sequence[str]
) -> Iterator[Processes]:
    """Runs `hcjax team` for each team, with only its own and its neighbours' addresses."""
    names = roster.names
    if unfit := [name for name in names if "\0" in name]:
        raise InputError(f"The team {unfit[0]!r} has a name that no command line can hold.")
    with contextlib.ExitStack() as stack:
        processes = Processes(names)
        stack.callback(processes.stop)
        for team, name in enumerate(names):
            known = [
                f"--address={names[t]}={addresses[t]}" for t in (team, *roster.neighbours[team])
            ]
            arguments = [f"--name={name}", *flags, *known, f"--world_pid={os.getpid()}", "--", file]
            processes.start(team, arguments, stack.enter_context(tempfile.TemporaryFile()))
        yield processes


def require_memory(count: int) -> None:
    needed = count * _BYTES_A_PROCESS
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > available:
        raise InputError(
            f"{count:,} team processes need about {needed / 2**30:.0f} GiB, and there are "
            f"{available / 2**30:.0f}. Set message_loss in the simulator instead."
        )


def free_addresses(count: int) -> dict[int, str]:
    """Returns addresses on loopback at which nothing listens."""
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return {team: f"tcp/127.0.0.1:{one.getsockname()[1]}" for team, one in enumerate(held)}


def exit_with(pid: int) -> None:
    """Ends this process soon after that one ends, even if it was killed."""
    is_child = os.getppid() == pid

    def alive() -> bool:
        if is_child:
            return os.getppid() == pid
        try:
            os.kill(pid, 0)
        except OSError:
            return False
        return True

    def watch() -> None:
        while alive():
            time.sleep(0.1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
