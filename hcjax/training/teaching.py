"""Imitation of a teacher on the states that the student itself reaches (DAgger)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.instance import Instance
from hcjax.core.policy import traits_of
from hcjax.core.transition import State as Arrays
from hcjax.core.transition import state_like, state_of, transition
from hcjax.core.trees import Tree, length, stack, static, take, updated
from hcjax.io.progress import waiting
from hcjax.networks.architecture import Params
from hcjax.networks.local.local_policy import LocalPolicy
from hcjax.runtime import devices
from hcjax.runtime.compiling import tuned_jit
from hcjax.training.cohorts import Cohort, Member
from hcjax.training.episode_methods import (
    LocalMethod,
    bytes_a_member,
    drawn_examples,
    pass_key,
    with_state,
)
from hcjax.training.gradient_steps import Examples, Learner, Numbers, State, Totals, Turn
from hcjax.training.label_files import LabelFolder, Labels
from hcjax.training.loop import Schedule
from hcjax.training.student_episodes import Played, Student, at_teams, move_log_probs, play
from hcjax.training.teachers import Teacher, routes
from hcjax.training.training_instances import HELD_OUT, Starts, draw, joined

_PASSES = 10


class Lessons(NamedTuple):
    """The labels so far, with room for the rest. Each array is `[labels, ...]`.

    Attributes:
      start: The state that the teacher was shown.
      states: The arrays that change, before each step of its route, `[labels, steps, ...]`.
      route: Each robot's team after those steps, `[labels, steps, robots]`.
    """

    start: Instance
    states: Arrays
    route: Array


class TeachingLoss(Tree):
    """Each robot should prefer the teacher's move, given that all the others make theirs.

    Attributes:
      policy: The student, without its variables.
      shape: That of a batch, `[parts, examples]`.
      steps: Those of a pass.
    """

    policy: LocalPolicy
    shape: tuple[int, int] = static()
    steps: int = static()

    def __call__(
        self, state: State, numbers: Numbers, lessons: Lessons, shared: None, turn: Turn
    ) -> tuple[Array, Totals]:
        policy = with_state(self.policy, state)
        sharpness = jnp.exp(state["params"]["method"]["log_sharpness"])

        def one_example(instance: Instance, label: Array) -> Array:
            market = policy.market(instance, for_gradient=True)[0]
            log_probs = move_log_probs(policy, market, label, sharpness)
            return -at_teams(market, log_probs, label).sum() / instance.teams.valid.sum()

        known = (turn.step // self.steps + 1) * (length(lessons) // _PASSES)
        chosen, uniform = drawn_examples(turn, self.shape, known)
        start = take(lessons.start, chosen)
        step = (uniform**2 * jnp.minimum(lessons.route.shape[1], start.steps_left)).astype(int)
        states, label = take((lessons.states, lessons.route), (chosen, step))
        loss = jax.vmap(one_example)(updated(start, states), label).sum()
        return loss, jnp.array([loss, 0, len(chosen)])


class Teaching(LocalMethod):
    """In each pass the teacher labels the student's states, unless a folder has those labels."""

    def __init__(
        self,
        cohort: Cohort,
        first: Sequence[LocalPolicy],
        code: str,
        teacher: Teacher,
        folders: list[LabelFolder],
    ) -> None:
        """`folders` is to hold each member's by the first pass. A shared one is filled once."""
        super().__init__(cohort, first)
        self._teacher, self._folders = teacher, folders
        self._labels = -(-int(self.settings["decisions"]) // _PASSES)
        self.schedule = schedule = Schedule(_PASSES, -(-int(self.settings["steps"]) // _PASSES))
        shape, shares = self.batch_parts(), tuple(map(len, self.groups))
        loss = TeachingLoss(first[0].replace(variables=None), shape, schedule.steps)
        steps = schedule.last_step, schedule.stretch
        self.learner = Learner(loss, "muon", *steps, shape[0], shares, code)
        self._lessons: list[Any] = [None] * len(self.groups)
        self._shapes: list[Any] = [None] * len(self.groups)
        self._passes_known = 0

    @staticmethod
    def bytes_a_member(member: Member, teacher: Teacher) -> float:
        labels, batch = member.settings["decisions"], member.settings["batch_size"]
        use = traits_of(teacher.policy).footprint
        return bytes_a_member(member.sources, 3 * labels, labels / _PASSES, batch, use)

    def own_variables(self, member: Member, policy: LocalPolicy) -> Params:
        return {"log_sharpness": np.ones((), np.float32)}

    def collect(self, state: State, numbers: Numbers, steps: range) -> Examples:
        for number in range(self._passes_known, steps.start // self.schedule.steps + 1):
            for group, pool in enumerate(self._pools):
                starts = self.cohort.each(_of_pass, (pool,), np.int32(number))
                student = Student(self.policy(state), self.lengths[group])
                with waiting("Labelling"):
                    labels = self._labelled((student, starts, numbers), number, group)
                own = self._lessons[group], starts.instance, labels
                self._lessons[group] = self.cohort.each(with_labels, own, np.int32(number))
            self._passes_known = number + 1
        return Examples(tuple(self._lessons))

    def _labelled(self, own: tuple[Student, Starts, Numbers], number: int, group: int) -> Labels:
        """Returns one group's labels of a pass, `[mixes, labels]`, once they are all in files."""
        cohort, mixes = self.cohort, self.groups[group]
        missing = [
            (member, place)
            for member, folder in enumerate(dict.fromkeys(self._folders))
            for place, mix in enumerate(mixes)
            if (folder, number, mix) not in self._stored
        ]
        if missing:
            askers, given = cohort, own
            if len({*self._folders}) < len(self._folders):
                askers = Cohort(cohort.members[:1])
                given = askers.place(cohort.read(own)[:1])
            labels = self._ask_teacher(askers, given, number)
            found = askers.read(labels)
            for member, place in missing:
                where = number, mixes[place], cohort.members[member].seed
                self._folders[member].write(*where, take(found[member], place))
            if len(missing) == len(self._folders) * len(mixes):
                return labels
            devices.wait_for_all("labels written")
        like = self._shapes[group] = self._shapes[group] or self._shapes_in_a_file(own)
        read = {x: stack([x.read(number, mix, like) for mix in mixes]) for x in {*self._folders}}
        return cohort.place([read[folder] for folder in self._folders])

    def _ask_teacher(self, cohort: Cohort, own: tuple[Any, ...], number: int) -> Labels:
        (labels, states), teacher = cohort.each(drawn_states, own, np.int32(number)), self._teacher
        if traits_of(teacher.policy).on_host:
            route = cohort.place([teacher.routes_on_host(one) for one in cohort.read(states)])
        else:
            route = cohort.each(routes, (states, labels.route), teacher.on_device(states))
        return labels._replace(route=route)

    @functools.cached_property
    def _stored(self) -> dict[tuple[LabelFolder, int, int], int]:
        """The seed of each file that was there at the start."""
        mixes = range(len(self.cohort.members[0].sources))
        places = (
            (x, n, m) for x in dict.fromkeys(self._folders) for n in range(_PASSES) for m in mixes
        )
        return {x: seed for x in places if (seed := x[0].seed_of(*x[1:])) is not None}

    @functools.cached_property
    def _pools(self) -> list[Starts]:
        """Each pass's instances are of the seed that first labelled them."""
        members = self.cohort.members

        def of_mix(member: Member, mix: int) -> Starts:
            folder = self._folders[members.index(member)]
            maker, size = members[self._folders.index(folder)], self._labels
            seeds = [self._stored.get((folder, n, mix), maker.seed) for n in range(_PASSES)]
            whole = {
                x: draw(member.sources[mix], x, mix, HELD_OUT, _PASSES * size) for x in {*seeds}
            }
            return joined(
                [take(whole[x], slice(n * size, (n + 1) * size)) for n, x in enumerate(seeds)]
            )

        return self.environments(of_mix)

    def _shapes_in_a_file(self, own: tuple[Any, ...]) -> Labels:
        found = jax.eval_shape(lambda own: self.cohort.each(drawn_states, own, np.int32(0))[0], own)
        axes = found.episode.ndim - 1
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype), found)
        size = self._labels, self._teacher.steps, like.route.shape[-1]
        return like._replace(route=jax.ShapeDtypeStruct(size, like.route.dtype))


@tuned_jit
def _of_pass(pool: Starts, number: Array) -> Starts:
    size = pool.key.shape[1] // _PASSES
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, number * size, size, 1), pool)


def drawn_states(
    student: Student, starts: Starts, numbers: Numbers, number: Array
) -> tuple[Labels, Instance]:
    """Plays, and draws a state for each episode. The labels have the student's own routes."""
    return _drawn_states(play(student, starts), numbers["seed"], number)


@tuned_jit
def _drawn_states(played: Played, seed: Array, number: Array) -> tuple[Labels, Instance]:
    def of_one_mix(played: Played, key: Array) -> tuple[Labels, Instance]:
        count, steps = played.live.shape
        episode, step = played.draw_states(key, count)
        later = jnp.minimum(step[:, None] + jnp.arange(steps), steps - 1)
        labels = Labels(
            episode, take(played.states, (episode, step)), played.route[episode[:, None], later]
        )
        # The student's radio is not the teacher's.
        return labels, played.instances(episode, step).replace(radio=None)

    return jax.vmap(of_one_mix)(played, jax.random.split(pass_key(seed, number), len(played.live)))


@tuned_jit
def with_labels(
    lessons: Lessons | None, starts: Instance, labels: Labels, number: Array
) -> Lessons:
    """Replays a pass's labels, `[mixes, labels]`, and adds them. So a step only has to gather."""

    def replayed(start: Instance, route: Array) -> Lessons:
        def advance(now: Arrays, moves: Array) -> tuple[Arrays, Arrays]:
            return state_like(now, transition(updated(start, now), moves, None)[0]), now

        first = state_of(start, lambda now: transition(now, route[0], None)[0])
        return Lessons(start, jax.lax.scan(advance, first, route)[1], route)

    shown = updated(jax.vmap(take)(starts.without_events(), labels.episode), labels.states)
    flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), (shown, labels.route))
    new = jax.vmap(replayed)(*flat)
    if lessons is None:
        lessons = jax.tree.map(lambda x: jnp.zeros((_PASSES * len(x), *x.shape[1:]), x.dtype), new)
    write = jax.lax.dynamic_update_slice_in_dim
    return jax.tree.map(lambda old, x: write(old, x, number * len(x), 0), lessons, new)
