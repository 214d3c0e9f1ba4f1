"""The model as functions of plain, named arrays: what exports and bundles are traced from."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hcjax.core import transition
from hcjax.core.arguments import in_jax
from hcjax.core.instance import FIELDS, Instance, assemble, field_arrays, with_fields
from hcjax.core.links import EMPTY, Links, link_pairs, slots_of
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy, propose
from hcjax.core.referee import referee
from hcjax.core.tracing import standard_numerics
from hcjax.missions.mission_lookup import adapter_for
from hcjax.policies.export_files import Size
from hcjax.scenarios.from_arrays import narrowed
from hcjax.scenarios.padding import to_instance, with_scenario_events
from hcjax.scenarios.scenario import Scenario

Arrays = Mapping[str, Any]
Signature = dict[str, jax.ShapeDtypeStruct]

# What an export calls each field: its own name, unless teams and robots both have it.
_NAMES = {x: x.label if sum(x.name == y.name for y in FIELDS) > 1 else x.name for x in FIELDS}
_STATE, _CLOCK = ("state", "full_capability"), "event_clock"
_SCALAR = jax.ShapeDtypeStruct((), np.float32)


class PlainModel:
    """One mission's model, at one padded size.

    Args:
      mission: The rules.
      size: The numbers of teams and robots.
      features: The optional inputs to take, of those in `all_features`.
      scenario: One whose events `work` is to make happen.
    """

    def __init__(
        self,
        mission: Mission,
        size: Size,
        features: Collection[str] = (),
        scenario: Scenario | None = None,
    ) -> None:
        self._mission, self._adapter, self._size = mission, adapter_for(mission), size
        if mission.robot_keys.keys() - set(mission._optional_state):
            features = {*features, *_STATE}
        self._fields = {x: name for x, name in _NAMES.items() if not x.optional or name in features}
        extras = (key for key in mission._optional_arrays if key in features)
        self._site_shapes = dict(self._adapter.site_shapes) | dict.fromkeys(extras, _SCALAR)
        self._site_names = {key: self._adapter.input_name(key) for key in self._site_shapes}
        self._events = scenario and _dense(to_instance(scenario, *size), scenario).events

    @property
    def signature(self) -> Signature:
        """The inputs of a decision. They are part of the export format."""
        teams, mission, spec = self._size.teams, self._mission, jax.ShapeDtypeStruct
        sizes = self._size._asdict() | dict.fromkeys(("rows", "slots", "bars"), teams)
        sizes |= {"capabilities": len(mission.capabilities), "states": len(mission.robot_keys)}
        return {
            **{
                self._site_names[key]: spec((teams, *like.shape), _narrowed(like.dtype))
                for key, like in self._site_shapes.items()
            },
            **{name: spec(field.shape(sizes), field.dtype) for field, name in self._fields.items()},
            "linked": spec((teams, teams), np.bool_),
            **({_CLOCK: spec((), np.int32)} if self._events else {}),
        }

    @property
    def assumed(self) -> dict[str, np.ndarray]:
        """The inputs that have a default, with it. An export's short programs do not take them."""
        usual, specs = self._mission._assumed_arrays, self.signature
        values = {name: usual[key] for key, name in self._site_names.items() if key in usual}
        values |= {name: x.default for x, name in self._fields.items() if x.default is not None}
        values |= {name: 0 for name in (*self._mission._optional_arrays, _CLOCK) if name in specs}
        return {key: np.full(specs[key].shape, x, specs[key].dtype) for key, x in values.items()}

    @property
    def step_signature(self) -> Signature:
        """The inputs of each of `rules`."""
        inputs = self.signature
        key = jax.ShapeDtypeStruct((2,), np.uint32)
        chance = {"event_key": key, "steps_done": inputs["steps_left"]}
        return {**inputs, **chance, "next_team": inputs["team"], "coverage": inputs["weight"]}

    @property
    def rules(self) -> dict[str, Callable[[Arrays], Any]]:
        """All of the testbed's `Model` but the decision."""
        return {"move": self._move, "work": self._work, "status": self._status}

    def scenario_arrays(self, scenario: Scenario) -> dict[str, np.ndarray]:
        """Returns the inputs of the scenario's first decision."""
        instance = to_instance(scenario, *self._size)
        site = self._adapter.exported_site(scenario, instance.teams.site)
        return self.instance_arrays(instance.replace(teams=instance.teams.replace(site=site)))

    def instance_arrays(self, instance: Instance) -> dict[str, np.ndarray]:
        """Returns the inputs of a decision for one instance of this size."""
        linked = np.zeros((self._size.teams, self._size.teams), bool)
        linked[tuple(link_pairs(instance.links).T)] = True
        instance = with_fields(_dense(instance), self._fields, bars=self._size.teams)
        arrays = {**self.assumed, **self._named(instance), "linked": linked | linked.T}
        return {name: np.array(arrays[name], spec.dtype) for name, spec in self.signature.items()}

    def instance(self, arrays: Arrays) -> Instance:
        """Undoes `instance_arrays`."""
        teams = self._size.teams
        table = jnp.where(arrays["linked"] | jnp.eye(teams, dtype=bool), jnp.arange(teams), EMPTY)
        site = {key: arrays[name] for key, name in self._site_names.items()}
        links = Links(table, jnp.arange(teams + 1), jnp.array(False))
        fields = {field: arrays[name] for field, name in self._fields.items()}
        events = self._events and jax.tree.map(jnp.asarray, self._events)
        events = events and events.replace(steps_done=arrays[_CLOCK])
        return assemble(self._mission, site, links, fields).replace(events=events)

    def decision(self, policy: Policy) -> Callable[[Arrays], Arrays]:
        """Returns a function from the inputs to each robot's next `team`, and who is `refused`."""

        @standard_numerics
        def decide(arrays: Arrays) -> Arrays:
            proposal = propose(policy, in_jax(self.instance(arrays)))
            return self.judge({**arrays, "next_team": proposal})

        return decide

    def judge(self, arrays: Arrays) -> Arrays:
        """Referees the proposal `next_team`."""
        team, refused = referee(self.instance(arrays), jnp.asarray(arrays["next_team"]))
        return {"team": team.astype(jnp.int32), "refused": refused}

    def _move(self, arrays: Arrays) -> Arrays:
        """Returns the arrays that change when the robots set out for `next_team`."""
        return self._changed(arrays, transition.move(self.instance(arrays), arrays["next_team"])[0])

    def _work(self, arrays: Arrays) -> Arrays:
        """Returns those that change when the valid robots work for a step, and events follow.

        `coverage`, `[teams]`, is the covering robots' measured cost for a mass of 1.
        """
        advance, coverage = jax.vmap(self._adapter.advance_on_testbed), arrays["coverage"]
        after, _ = transition.work(self.instance(arrays), lambda x, y: advance(x, y, coverage))
        key = transition.step_key(arrays["event_key"], arrays["steps_done"])
        return self._changed(arrays, transition.follow_events(after, key))

    def _status(self, arrays: Arrays) -> Arrays:
        """Returns each team's work left, and whether its valid robots help, each `[teams]`.

        `open_ended` says whether events can bring more work.
        """
        remaining, _, worked_on = self._adapter.status(instance := self.instance(arrays))
        open_ended = transition.expects_work(instance)
        return {"remaining": remaining, "worked_on": worked_on, "open_ended": open_ended}

    def _named(self, instance: Instance) -> Arrays:
        site = {self._adapter.input_name(key): array for key, array in instance.teams.site.items()}
        clock = {_CLOCK: instance.events.steps_done} if instance.events else {}
        return site | clock | {_NAMES[field]: x for field, x in field_arrays(instance).items()}

    def _changed(self, before: Arrays, after: Instance) -> Arrays:
        return {name: x for name, x in self._named(after).items() if x is not before[name]}


def all_features(mission: Mission) -> list[str]:
    """Names the optional inputs that this mission's instances can have."""
    fields = [name for field, name in _NAMES.items() if field.optional]
    return [x for x in fields if mission.robot_keys or x not in _STATE] + [
        *mission._optional_arrays
    ]


def program_inputs(arrays: Arrays, wanted: Mapping[str, Any]) -> Arrays:
    """Picks the inputs that a program wants, by their shapes. A feature not in use is off."""
    off: dict[str, Any] = {name: field.default for field, name in _NAMES.items() if field.optional}
    off |= {"full_capability": arrays["capability"]}
    return {
        name: arrays[name] if name in arrays else jnp.full(x.shape, off.get(name, 0), x.dtype)
        for name, x in wanted.items()
    }


def features_of(instance: Instance) -> list[str]:
    """Names those that an instance has."""
    held = {*instance.teams.site.keys() & set(instance.mission._optional_arrays)}
    held |= {_NAMES[field] for field in field_arrays(instance)}
    return [name for name in all_features(instance.mission) if name in held]


def _dense(instance: Instance, scenario: Scenario | None = None) -> Instance:
    """Gives an instance on the host a slot for each pair of teams, and a scenario's events."""
    links, teams = instance.links, len(instance.teams.valid)
    pairs = link_pairs(links)
    ends, places = (pairs.T, pairs.T[::-1]), slots_of(links, pairs)

    def by_pair(fill: Any, values: Any) -> Any:
        grid = np.full((teams, teams), fill, values.dtype)
        grid[ends] = values
        return grid

    of_links = {x: grid for x, grid in field_arrays(instance).items() if x.part == "links"}
    grids = {x.name: by_pair(x.default, grid[places]) for x, grid in of_links.items()}
    dense = links.replace(table=by_pair(EMPTY, ends[1]), first_row=np.arange(teams + 1), **grids)
    instance = instance.replace(links=dense, events=None)
    return narrowed(with_scenario_events(instance, scenario)) if scenario else instance


def _narrowed(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{dtype.kind}4") if dtype.itemsize > 4 else dtype
