"""The model as functions of plain, named arrays: what exports and bundles are traced from."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import loads
from hcjax.core.episode import expects_events, remaining, step_key, with_events
from hcjax.core.instance import Instance, Robots, Teams, in_jax, trip_steps
from hcjax.core.links import EMPTY, Links, link_pairs
from hcjax.core.mission import Mission
from hcjax.core.referee import Policy, propose, referee
from hcjax.core.settings import MAX_STEPS
from hcjax.core.tracing import standard_promotion
from hcjax.missions.mission_lookup import adapter_for
from hcjax.policies.export_files import Size
from hcjax.scenarios.padding import to_instance
from hcjax.scenarios.scenario import Scenario

Arrays = Mapping[str, Any]
Signature = dict[str, jax.ShapeDtypeStruct]


class PlainModel:
    """One mission's model, at one padded size."""

    def __init__(self, mission: Mission, size: Size) -> None:
        self._mission, self._adapter, self._size = mission, adapter_for(mission), size
        self._site_names = {key: self._adapter.input_name(key) for key in self._adapter.site_shapes}

    @property
    def signature(self) -> Signature:
        """The inputs of a decision. They are part of the export format."""
        (teams, robots), spec = self._size, jax.ShapeDtypeStruct
        return {
            **{
                self._site_names[key]: spec((teams, *like.shape), _narrowed(like.dtype))
                for key, like in self._adapter.site_shapes.items()
            },
            "weight": spec((teams,), np.float32),
            "team_valid": spec((teams,), np.bool_),
            "position": spec((teams, 2), np.float32),
            "linked": spec((teams, teams), np.bool_),
            "robot_valid": spec((robots,), np.bool_),
            "team": spec((robots,), np.int32),
            "capability": spec((robots, len(self._mission.capabilities)), np.float32),
            "speed": spec((robots,), np.float32),
            "transit": spec((robots,), np.int32),
            "travel_price": spec((), np.float32),
            "transit_rate": spec((), np.float32),
            "steps_left": spec((), np.int32),
        }

    @property
    def assumed(self) -> dict[str, np.ndarray]:
        """The inputs that an export's plain programs do not take, with the values they assume."""
        later = {
            self._site_names[key]: x
            for key, x in self._mission._later_arrays.items()
            if key in self._site_names
        }
        values, specs = {**later, "steps_left": MAX_STEPS.default}, self.signature
        return {
            name: np.full(specs[name].shape, x, specs[name].dtype) for name, x in values.items()
        }

    @property
    def step_signature(self) -> Signature:
        """The inputs of each of `rules`."""
        inputs = self.signature
        chance = {
            "event_key": jax.ShapeDtypeStruct((2,), np.uint32),
            "steps_done": inputs["steps_left"],
        }
        return {**inputs, **chance, "next_team": inputs["team"], "coverage": inputs["weight"]}

    @property
    def rules(self) -> dict[str, Callable[[Arrays], Any]]:
        """All of the testbed's `Model` but the decision."""
        return {"trip": self._trip, "advance": self._advance, "status": self._status}

    def scenario_arrays(self, scenario: Scenario) -> dict[str, np.ndarray]:
        """Returns the inputs of the scenario's first decision."""
        instance = to_instance(scenario, *self._size)
        site = self._adapter.exported_site(scenario, instance.teams.site)
        return self.instance_arrays(instance.replace(teams=instance.teams.replace(site=site)))

    def instance_arrays(self, instance: Instance) -> dict[str, np.ndarray]:
        """Returns the inputs of a decision for one instance of this size."""
        teams, robots = instance.teams, instance.robots
        linked = np.zeros((self._size.teams, self._size.teams), bool)
        linked[tuple(link_pairs(instance.links).T)] = True
        arrays = {
            **self._named(teams.site),
            "weight": teams.weight,
            "team_valid": teams.valid,
            "position": teams.position,
            "linked": linked | linked.T,
            "robot_valid": robots.valid,
            "team": robots.team,
            "capability": robots.capability,
            "speed": robots.speed,
            "transit": robots.transit,
            "travel_price": instance.travel_price,
            "transit_rate": instance.transit_rate,
            "steps_left": instance.steps_left,
        }
        return {name: np.array(arrays[name], spec.dtype) for name, spec in self.signature.items()}

    def decision(self, policy: Policy) -> Callable[[Arrays], Arrays]:
        """Returns a function from the inputs to each robot's next `team`, and who is `refused`."""

        @standard_promotion
        def decide(arrays: Arrays) -> Arrays:
            proposal = propose(policy, in_jax(self.instance(arrays)))
            return self.judge({**arrays, "next_team": proposal})

        return decide

    def judge(self, arrays: Arrays) -> Arrays:
        """Referees the proposal `next_team`."""
        team, refused = referee(self.instance(arrays), jnp.asarray(arrays["next_team"]))
        return {"team": team.astype(jnp.int32), "refused": refused}

    def _trip(self, arrays: Arrays) -> Array:
        """Returns the steps, `[robots]`, that the model charges to reach `next_team`."""
        instance = self.instance(arrays)
        time = jnp.where(instance.robots.valid, instance.travel_time(arrays["next_team"]), 0)
        return trip_steps(time, instance.transit_rate).astype(jnp.int32)

    def _advance(self, arrays: Arrays) -> Arrays:
        """Returns the sites' arrays after the valid robots have worked for one step.

        `coverage`, `[teams]`, is the covering robots' measured cost for a mass of 1.
        """
        instance = self.instance(arrays)
        advance = jax.vmap(self._adapter.advance_on_testbed)
        site = advance(instance.teams.site, loads.team_loads(instance), arrays["coverage"])
        key = step_key(jax.random.wrap_key_data(arrays["event_key"]), arrays["steps_done"])
        assert key is not None
        return self._named(
            with_events(instance.replace(teams=instance.teams.replace(site=site)), key).teams.site
        )

    def _status(self, arrays: Arrays) -> Arrays:
        """Returns each team's work left, and whether its valid robots help, each `[teams]`.

        `open_ended` says whether random events can bring more work.
        """
        instance = self.instance(arrays)
        worked_on = jax.vmap(self._adapter.is_worked_on)(
            instance.teams.site, loads.team_loads(instance)
        )
        return {
            "remaining": remaining(instance),
            "worked_on": worked_on,
            "open_ended": expects_events(instance),
        }

    def _named(self, site: Arrays) -> Arrays:
        return {name: site[key] for key, name in self._site_names.items()}

    def instance(self, arrays: Arrays) -> Instance:
        teams = self._size.teams
        table = jnp.where(arrays["linked"] | jnp.eye(teams, dtype=bool), jnp.arange(teams), EMPTY)
        site = {key: arrays[name] for key, name in self._site_names.items()}
        robots = (
            arrays[name] for name in ("team", "capability", "speed", "transit", "robot_valid")
        )
        return Instance(
            mission=self._mission,
            teams=Teams(arrays["weight"], arrays["position"], site, arrays["team_valid"]),
            robots=Robots(*robots),
            links=Links(table, jnp.arange(teams + 1), jnp.array(False)),
            travel_price=arrays["travel_price"],
            transit_rate=arrays["transit_rate"],
            steps_left=arrays["steps_left"],
        )


def _narrowed(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{dtype.kind}4") if dtype.itemsize > 4 else dtype
