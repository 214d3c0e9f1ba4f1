"""A method of training, taken out of its loop so that its stages can be timed or compiled."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hcjax
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import PyTree, stack
from hcjax.networks.network_table import training_settings
from hcjax.training import cohorts
from hcjax.training.gradient_steps import Examples, initial_state, take_steps
from hcjax.training.label_files import LabelFolder
from hcjax.training.loop import traced_numbers
from hcjax.training.trainer import Course, Trainer


class Setup:
    """A cohort of so many seeds at its first step. `course` has the fields of a `Course`."""

    @standard_numerics
    def __init__(
        self,
        network: str,
        seeds: int,
        settings: dict[str, Any],
        sources: Sequence[hcjax.Distribution] = (),
        kind: type[cohorts.Cohort] = cohorts.Cohort,
        **course: Any,
    ) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        values = training_settings(network, settings)
        members = [
            cohorts.Member(Path(self._scratch.name, str(x)), x, values, sources)
            for x in range(seeds)
        ]
        trainer = Trainer(Course(network, hcjax.get_mission("fire"), **course), members[0])
        self.bytes_a_member, self.cohort = trainer.bytes_a_member(members[0]), kind(members)
        for member in members:
            member.folder.mkdir()
        self.method = trainer.method(self.cohort, [LabelFolder(x.folder) for x in members])
        own, learner = traced_numbers(self.cohort), self.method.learner
        states = [
            initial_state(*x, y, learner) for x, y in zip(self.method.start(), own, strict=True)
        ]
        self.first, self.numbers = states[0], self.cohort.place(own)
        self.state, self.steps = self.cohort.place(states), range(learner.stretch)

    @standard_numerics
    def collect(self) -> Examples:
        return self.method.collect(self.state, self.numbers, self.steps)

    @standard_numerics
    def learn(self, examples: Examples) -> Any:
        """Takes the first stretch of steps."""
        return take_steps(
            self.cohort, self.method.learner, self.state, self.numbers, examples, self.steps
        )


class DryCohort(cohorts.Cohort):
    """Runs nothing, and notes each program that it is asked for. Its arrays are only shapes."""

    def __init__(self, members: Sequence[cohorts.Member]) -> None:
        super().__init__(members)
        self.programs: dict[str, tuple[Any, ...]] = {}

    def place(self, trees: Sequence[PyTree]) -> PyTree:
        return self.share(stack(trees))

    def share(self, tree: PyTree) -> PyTree:
        return jax.eval_shape(lambda given: given, tree)

    def read(self, placed: PyTree) -> list[PyTree]:
        return [jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), placed)] * len(self.members)

    def each(self, function: Callable[..., PyTree], own: tuple[Any, ...], *shared: Any) -> PyTree:
        assert self.mesh
        program = cohorts.on_members, cohorts.Stage(function, self.mesh), own, shared
        self.programs[function.__name__.strip("_")] = program
        return jax.eval_shape(*program)


def stages(network: str, seeds: int, *given: Any, **course: Any) -> tuple[dict[str, Any], float]:
    """Returns a method's programs by name, with their arguments, and the memory expected."""
    setup = Setup(network, seeds, *given, kind=DryCohort, **course)  # type: ignore[misc]
    setup.learn(setup.collect())
    assert isinstance(setup.cohort, DryCohort)
    return setup.cohort.programs, seeds * setup.bytes_a_member
