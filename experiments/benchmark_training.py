"""Times training on this machine's devices: whole commands from cold, and the optimiser's steps.

  python -m experiments.benchmark_training --out=data/results/training.json

With an accelerator, each command takes the sizes that it would by default, and 32 seeds train
together. On two CPU cores, `tanks` and `rescue` take a quarter of an hour each.
"""

import functools
import tempfile
from collections.abc import Iterator

import hcjax
from experiments import harness
from experiments.timed_parts import Row, new_python, run_parts
from experiments.training_setup import Setup
from hcjax.training.cohorts import takes_many

_RESCUE = "data.missions.rescue:Rescue"
_TINY = {"width": 4, "rounds": 1, "move_rounds": 1, "max_steps": 4, "steps": 10, "decisions": 10}


def _cold(*commands: str) -> float:
    """Returns the seconds that these commands take in turn, with nothing compiled before."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
        each = ([word.replace("OUT", out) for word in command.split()] for command in commands)
        return sum(new_python(cache, "-m", "hcjax", *words)[1] for words in each)


def paper() -> Iterator[Row]:
    count, epochs = (100, 1) if harness.QUICK.value else (60_000, 20)
    seconds = _cold(
        f"generate --count={count} --out=OUT/data",
        f"train --data=OUT/data --epochs={epochs} --out=OUT/paper",
        "export --policy=OUT/paper --out=OUT/paper.npz",
    )
    yield f"`gnn-paper` on {count:,} instances, from `generate` to `export`", seconds, "s"


def tanks() -> Iterator[Row]:
    command = "train --network=gnn-local --family=tanks --out=OUT/tanks"
    yield "`gnn-local` on `tanks`, teacher included", _cold(command), "s"


def rescue() -> Iterator[Row]:
    command = f"train --network=gnn-local --mission={_RESCUE} --out=OUT/rescue"
    yield "`gnn-local` on a user's mission, teacher included", _cold(command), "s"


def steps() -> Iterator[Row]:
    settings = _TINY if harness.QUICK.value else {"steps": 640, "decisions": 640}
    source = hcjax.distribution(7, family="tanks")
    for seeds in (1, 32)[: 1 + takes_many()]:
        setup = Setup("gnn-local", seeds, settings, [source], teacher="greedy")
        work = functools.partial(setup.learn, setup.collect())
        harness.timed(work)
        rate = seeds * len(setup.steps) / harness.best_of(work, 3)[1]
        yield f"Steps of `gnn-local` on batches of 64, seeds={seeds}", rate, "a second"


def benchmark() -> dict[str, list[dict[str, object]]]:
    # New processes come first, before this one holds a GPU's memory.
    return {"rows": run_parts((paper, tanks, rescue, steps))}


if __name__ == "__main__":
    harness.run(benchmark)
