"""Makes every signal that would end or suspend the process stop the robots first."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_NAMES = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")


@contextlib.contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Has `kill`, Ctrl-Z and a closed terminal act as Ctrl-C, unless they are otherwise handled."""
    names = _NAMES if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    taken = {
        number: signal.SIG_DFL for number in numbers if signal.getsignal(number) == signal.SIG_DFL
    }
    # A script's background jobs ignore Ctrl-C, which would end the script and leave robots driving.
    if names and signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        taken[signal.SIGINT] = signal.SIG_IGN
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number, before in taken.items():
            signal.signal(number, before)
