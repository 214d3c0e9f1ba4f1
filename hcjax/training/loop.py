"""The one training loop. A method says only how to collect examples, and what loss to take."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from tqdm import tqdm

from hcjax.networks.architecture import Params
from hcjax.networks.network_table import TRACED
from hcjax.old_formats.runs import from_earlier_checkpoint
from hcjax.training.cohorts import Cohort, even_share
from hcjax.training.gradient_steps import (
    Examples,
    Learner,
    Numbers,
    State,
    initial_state,
    take_steps,
)
from hcjax.training.run_folders import Run

Point = dict[str, float]
"""Measures by their names, such as `validation/loss`."""

# Short enough for the progress bar to move and Ctrl-C to be heard.
_LONGEST_STRETCH = 64
# The training measures at step 0 are those of so many batches.
_FIRST_BATCHES = 8


class Schedule(NamedTuple):
    """Training goes in passes. Each collects examples, and then takes steps of the optimiser.

    Attributes:
      passes: How many.
      steps: The optimiser's, in each pass.
      points: How many points the curves have after the first, at most.
      breaks_passes: Whether a run can go on from the middle of a pass.
      unit: How many of the optimiser's steps count as one, wherever users see steps.
    """

    passes: int
    steps: int
    points: int = 10
    breaks_passes: bool = False
    unit: int = 1

    @property
    def last_step(self) -> int:
        return self.passes * self.steps

    @property
    def stretch(self) -> int:
        return even_share(self.steps, _LONGEST_STRETCH)

    def is_point(self, step: int) -> bool:
        passes, within = divmod(step, self.steps)
        return not within and passes * self.points % self.passes < self.points

    def next_checkpoint(self, step: int, every: int) -> int:
        """Returns the first step after this one that is a point, or is due for a checkpoint."""
        point = step // self.steps * self.points // self.passes + 1
        due = (step // (every * self.unit) + 1) * every * self.unit
        due = due if self.breaks_passes else -(-due // self.steps) * self.steps
        return min(due, -(-point * self.passes // self.points) * self.steps)


class Method(Protocol):
    """A way to train a cohort. It keeps their environments and examples on the devices."""

    schedule: Schedule
    learner: Learner

    def start(self) -> list[tuple[Params, Params]]:
        """Returns each member's first `params`, and its `fixed` variables."""

    def collect(self, state: State, numbers: Numbers, steps: range) -> Examples:
        """Returns the examples for a stretch of one pass."""

    def validate(self, state: State, numbers: Numbers) -> list[Point]:
        """Scores each member on held-out instances."""

    def training_point(self, step: int, loss: float, error_rate: float) -> Point:
        """Names the means over the batches before a point."""

    def variables(self, state: State) -> Params:
        """Returns what a policy file holds of one member's state."""


def train_cohort(
    cohort: Cohort, method: Method, open_runs: Callable[[], Sequence[Run]], every: int, title: str
) -> list[State]:
    """Returns each member's last state, which is the same whether or not it was interrupted.

    Between two checkpoints nothing comes back from the devices. A member that diverges stops at its
    last good weights, and the others go on.

    Args:
      cohort: The members.
      method: Theirs.
      open_runs: Returns where each one's checkpoints and curves go, once it is sure to start.
      every: Steps between checkpoints. Each point of the curves also makes one.
      title: The progress bar's.
    """
    schedule, learner, own = method.schedule, method.learner, traced_numbers(cohort)
    fresh = [
        jax.device_get(initial_state(*start, numbers, learner))
        for start, numbers in zip(method.start(), own, strict=True)
    ]
    runs = open_runs()
    states = [
        from_earlier_checkpoint(run, one, schedule.unit) or run.restore(one)
        for run, one in zip(runs, fresh, strict=True)
    ]
    state, numbers = cohort.place(states), cohort.place(own)
    last, unit = schedule.last_step, schedule.unit

    def least_done() -> int:
        return min((int(one["step"]) for one in states if not one["diverged"]), default=last)

    initial = least_done() // unit
    with tqdm(None, title, last // unit, initial=initial, unit="step", mininterval=1) as bar:
        while (done := least_done()) < last:
            end = schedule.next_checkpoint(done, every)
            while done < end:
                end_of_pass = (done // schedule.steps + 1) * schedule.steps
                steps = range(done, min(done + learner.stretch, end_of_pass))
                examples = method.collect(state, numbers, steps)
                if not done:
                    _log_start(cohort, method, runs, state, own, examples)
                steps = steps[: end - done]
                before, state = state, take_steps(cohort, learner, state, numbers, examples, steps)
                # The host keeps one launch ahead, so the devices never wait and the bar is true.
                jax.block_until_ready(before["step"])
                bar.update(steps.stop // unit - bar.n)
                done = steps.stop
            states, state = _checkpoint(cohort, method, runs, state, numbers, done)
            bar.set_postfix(_headline([run.curves[-1] for run in runs if run.curves]))
    return states


def traced_numbers(cohort: Cohort) -> list[Numbers]:
    """Leaves out the weight of a loss that no member takes, so that it costs nothing."""
    settings = [member.settings for member in cohort.members]
    names = [name for name in TRACED if name in settings[0]]
    used = [x for x in names if not x.endswith("_weight") or any(one[x] for one in settings)]
    return [
        {"seed": np.uint32(member.seed)} | {x: np.float32(member.settings[x]) for x in used}
        for member in cohort.members
    ]


def _log_start(
    cohort: Cohort,
    method: Method,
    runs: Sequence[Run],
    state: State,
    own: Sequence[Numbers],
    examples: Examples,
) -> None:
    still = cohort.place([one | {"learning_rate": np.float32(0)} for one in own])
    steps = range(min(_FIRST_BATCHES, method.learner.stretch))
    totals = cohort.read(
        take_steps(cohort, method.learner, state, still, examples, steps)["totals"]
    )
    for run, sums, scores in zip(runs, totals, method.validate(state, still), strict=True):
        if not run.saved_step:
            run.log(0, _training_point(method, 0, sums) | scores)


def _checkpoint(
    cohort: Cohort, method: Method, runs: Sequence[Run], state: State, numbers: Numbers, step: int
) -> tuple[list[State], State]:
    """Saves the members that have just reached this step. Returns their states, read and placed."""
    on_curve, shown = method.schedule.is_point(step), step // method.schedule.unit
    states, scores = cohort.read(state), method.validate(state, numbers) if on_curve else []
    for number, (run, one) in enumerate(zip(runs, states, strict=True)):
        if one["step"] == step and run.saved_step < shown:
            if on_curve:
                run.log(shown, _training_point(method, step, one["totals"]) | scores[number])
                one["totals"] = np.zeros_like(one["totals"])
            run.save(shown, one)
    return states, state | {"totals": cohort.place([one["totals"] for one in states])}


def _training_point(method: Method, step: int, totals: np.ndarray) -> Point:
    loss, wrong, weight = totals.tolist()
    return method.training_point(step, loss / weight, wrong / weight) if weight else {}


def _headline(points: Sequence[Point]) -> dict[str, Any]:
    names = {"validation/relative_cost": "cost", "validation/accuracy": "accuracy"}
    return {
        short: f"{np.mean([point[name] for point in points]):.4f}"
        for name, short in names.items()
        if points and name in points[0]
    }
