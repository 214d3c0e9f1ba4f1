"""Runs trials on Dask: a cluster on this machine, or the user's own."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask.config
import distributed
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker

from hcjax.core.errors import HcjaxWarning, InputError
from hcjax.sweeps import accelerators
from hcjax.sweeps.trials import Batch, Outcome, Trial

_LOOPBACK = "127.0.0.1"
_SECONDS_TO_ANSWER = 5
# Each worker compiles for itself, and XLA already spreads one over several cores.
_MOST_WORKERS_UNASKED = 8
_LOCAL_CONFIG = {
    # Handing every freed array back to the system would nearly double a trial's CPU time.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}
# Ctrl-C reaches the workers too. The sweep ends them, so they need not each print a traceback.
_IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def local_client(workers: int | None, trials: int) -> Iterator[Client]:
    """Starts worker processes that listen on loopback only, and end when this process does."""
    homes = accelerators.worker_environments()
    count = min(trials, workers or len(homes) or min(CPU_COUNT, _MOST_WORKERS_UNASKED))
    # Workers that are made to share a GPU must not each take most of its memory.
    sharing = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} if count > len(homes) else {}
    sharing = {name: os.environ.get(name, value) for name, value in sharing.items()}
    quiet: dict[str, Any] = {"host": _LOOPBACK, "protocol": "tcp://", "dashboard": False}
    quiet["dashboard_address"] = f"{_LOOPBACK}:0"
    # Dask cannot spill JAX's memory, so a worker that it paused would never wake.
    options = quiet | {"nthreads": 1, "memory_limit": 0, "preload": [_IGNORE_INTERRUPTS]}
    options["silence_logs"] = logging.CRITICAL
    nannies = {
        number: {"cls": distributed.Nanny, "options": options | {"env": home | sharing}}
        for number, home in zip(range(count), itertools.cycle(homes or [{}]), strict=False)
    }
    scheduler = {
        "cls": distributed.Scheduler,
        "options": quiet | {"port": 0, "allowed_failures": 1},
    }
    with (
        dask.config.set(_LOCAL_CONFIG),
        distributed.SpecCluster(nannies, scheduler, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def count_accelerators(client: Client) -> int:
    """Returns how many workers there are if they have accelerators, and else 0."""
    found = _result(client, client.submit(accelerators.describe, pure=False))
    if isinstance(found, Exception):
        raise InputError(
            f"A worker cannot start JAX and this hcjax: {Outcome.failure(found).error}"
        )
    on_cpu, said = found
    for text in said:
        warnings.warn(text, HcjaxWarning, stacklevel=1)
    return 0 if on_cpu else len(client.nthreads())


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        asyncio.run(asyncio.wait_for(_greet(address), _SECONDS_TO_ANSWER))
    except Exception as error:  # Whatever else listens there may answer anything.
        reason = f" ({error})" if isinstance(error, ValueError) else ""
        raise InputError(
            f"No Dask scheduler answers at {address!r}{reason}. Start one with `dask scheduler` "
            "and give the tcp://HOST:PORT that it prints, or leave out --scheduler to run here."
        ) from None
    # Dask would log a traceback for a lost scheduler, which `run_trials` reports in a sentence.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    with Client(address, set_as_default=False) as client:
        if not client.nthreads():
            _log.warning("The scheduler has no workers yet. Waiting for `dask worker %s`.", address)
        yield client


async def _greet(address: str) -> None:
    """A `Client` would wait for ever on a port that accepts and then says nothing."""
    security = distributed.Security().get_connection_args("client")
    async with distributed.rpc(address, connection_args=security) as scheduler:
        await scheduler.identity()


def run_trials(
    client: Client, run: Callable[[Batch], list[Outcome]], batches: Sequence[Batch]
) -> Iterator[tuple[Trial, Outcome]]:
    """Yields each trial once, as its batch ends. Dask starts a dead worker's batches again."""
    suspects: list[Trial] = []
    for batch, result in _results(client, run, batches):
        if isinstance(result, KilledWorker):
            suspects += batch
        else:
            yield from _outcomes(batch, result)
    # Dask also blames the trials that were only waiting on a worker, so each gets a turn alone.
    for suspect in suspects:
        for batch, result in _results(client, run, [(suspect,)]):
            yield from _outcomes(batch, result)


def _results(
    client: Client, run: Callable[[Batch], list[Outcome]], batches: Sequence[Batch]
) -> Iterator[tuple[Batch, list[Outcome] | Exception]]:
    waiting = dict(zip(client.map(run, batches, key="trials", pure=False), batches, strict=True))
    for future in distributed.as_completed(list(waiting), loop=client.loop):
        yield waiting.pop(future), _result(client, future)
        future.release()


def _result(client: Client, future: "distributed.Future[Any]") -> Any:
    """Returns what a task returned or raised."""
    try:
        return future.result()
    except Exception as error:
        if isinstance(error, concurrent.futures.CancelledError) or client.status != "running":
            raise InputError(
                "The scheduler has gone, or dropped the work. Finished trials are kept: "
                "run the same command again to go on."
            ) from None
        return error


def _outcomes(batch: Batch, result: list[Outcome] | Exception) -> Iterator[tuple[Trial, Outcome]]:
    if isinstance(result, KilledWorker):
        died = "Its worker died each time. If memory ran out, lower --chunk_size or --workers."
        result = [Outcome(error=died)] * len(batch)
    elif isinstance(result, Exception):
        result = [Outcome.failure(result)] * len(batch)
    return zip(batch, result, strict=True)
