"""What every experiment shares: its flags, its clock and its result file."""

import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from absl import app, flags, logging

from hcjax.cli.main import exit_status
from hcjax.io.storage import refuse_overwrite, to_json, write_json

T = TypeVar("T")

QUICK = flags.DEFINE_bool("quick", False, "Run a tiny version, only to see that it works.")
OUT = flags.DEFINE_string("out", None, "A JSON file for the results.")
OVERWRITE = flags.DEFINE_bool("overwrite", False, "Replace what is at --out.")
SEED = flags.DEFINE_integer("seed", 2026, "The seed of the instances.", lower_bound=0)

# Flags that only say where files lie, which a result does not record.
_PLACES = ("--out", "--overwrite", "--work", "--figure", "--folder", "--other_python")


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """Returns the result of `work`, and the seconds until it was ready."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def best_of(work: Callable[[], T], repeats: int) -> tuple[T, float]:
    """Does `timed` several times, and returns the quickest."""
    return min((timed(work) for _ in range(repeats)), key=lambda run: run[1])


def cpu_seconds(work: Callable[[], Any]) -> float:
    """Returns the processor time that `work` takes, on all cores and in the children that end."""
    before = os.times(), time.process_time()
    work()
    after = os.times(), time.process_time()
    children = sum(after[0][2:4]) - sum(before[0][2:4])
    return after[1] - before[1] + children


def peak_memory_gib() -> float:
    """Returns this process's peak resident memory so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def run(experiment: Callable[[], dict[str, Any]]) -> None:
    """Parses the flags, runs the experiment, and saves what it returns at --out."""

    def work() -> None:
        logging.set_verbosity(logging.WARNING)
        for path in filter(None, [OUT.value, getattr(flags.FLAGS, "figure", None)]):
            refuse_overwrite(Path(path), OVERWRITE.value)
        results = experiment()
        if OUT.value:
            content = {"kind": "result", "format": 1, **_origin(), **results}
            write_json(Path(OUT.value), to_json(content))

    app.run(lambda _: exit_status(Path(sys.argv[0]).stem, work))


def _processor() -> str:
    about = Path("/proc/cpuinfo")
    name = re.search(r"^model name\s*: (.*)", about.read_text() if about.exists() else "", re.M)
    return name[1].replace("(R)", "") if name else platform.machine()


def _origin() -> dict[str, Any]:
    import jax

    device = jax.devices()[0]
    accelerator = "" if device.platform == "cpu" else f", {device.device_kind}"
    settings = [word for word in sys.argv[1:] if not word.startswith(_PLACES)]
    return {
        "command": " ".join(["python -m", f"experiments.{Path(sys.argv[0]).stem}", *settings]),
        "hardware": f"{os.cpu_count()} cores of {_processor()}{accelerator}",
        "jax": jax.__version__,
    }
