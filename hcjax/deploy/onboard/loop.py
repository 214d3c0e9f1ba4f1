"""The run: decide, drive, settle and work, until no work is left."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from hcjax.deploy.onboard.arena import Backend
from hcjax.deploy.onboard.plan import Arrays, Model, Plan, with_step_inputs
from hcjax.deploy.onboard.posts import (
    assign_posts,
    at_post,
    centroids,
    coverage_cost,
    depth,
    near,
    with_work_at,
)
from hcjax.deploy.onboard.steering import Detours, steer, steered_points, to_commands
from hcjax.deploy.onboard.stopping import Stopper
from hcjax.deploy.onboard.watchdog import PoseError, Watchdog

Record = dict[str, Any]
"""A line of the log."""
LocateWork = Callable[[Arrays], list[np.ndarray]]

# For the Robotarium's robots. A lab scales them.
_SHORTEST_STEP_SECONDS = 1.0
_LONGEST_SETTLING_SECONDS = 8.0
_REVIEW_SECONDS = 2.5
_SETTLED_SPEED = 0.02


class _OutOfTime(Exception):
    pass


class Run:
    """One run of a plan.

    Args:
      plan: The layout.
      model: The policy and the mission's rules.
      arrays: The model's inputs at the start. They are padded past the plan's teams and robots.
      backend: The robots.
      log: Takes each record as it happens.
      clock: Gives the seconds that count against the plan's limit. By default, the periods'.
      locate_work: If work can move within a region, gives each team's shares of it from the
        model's arrays, each `[rows, columns]`.

    Attributes:
      may_be_moving: After the run, the robots that were not seen to stop.
    """

    def __init__(
        self,
        plan: Plan,
        model: Model,
        arrays: Arrays,
        backend: Backend,
        log: Callable[[Record], None],
        clock: Callable[[], float] | None = None,
        locate_work: LocateWork | None = None,
    ) -> None:
        self._lab, self._clock = plan.lab, clock or (lambda: self._seconds)
        self._plan, self._model, self._backend, self._write = plan, model, backend, log
        self._names, self._locate_work = plan.robot_names.tolist(), locate_work
        robots = len(self._names)
        self._arrays = with_step_inputs(arrays) | {"event_key": plan.event_key}
        # Views: writing to these changes what the model sees.
        self._team, self._transit, self._counted = (
            self._arrays[name][:robots] for name in ("team", "transit", "robot_valid")
        )
        self._failed = self._arrays.get("failed", np.zeros(robots, bool))[:robots]
        self._remaining = self._status()["remaining"]
        self._watchdog = Watchdog(plan.lab, self._names)
        self._lost = np.zeros(robots, bool)
        self._ticks = self._steps = self._transfers = self._timeouts = self._refused = 0
        self._remaining_summed = 0.0
        self.may_be_moving: list[str] = []

    def run(self) -> Record:
        """Runs to the end and returns the last record. It always ends by stopping the robots."""
        ending: Record = {}
        try:
            self._drive()
            while self._has_work() and self._steps < self._plan.max_steps:
                self._decide()
                self._work(*self._drive())
            ending = {"outcome": self._outcome()}
        except _OutOfTime:
            ending = {"outcome": "out_of_time"}
        except (KeyboardInterrupt, SystemExit):
            ending = {"outcome": "interrupted"}
        except Exception as error:
            ending = _fault(error)
        finally:
            ending = {"errors": {}, **ending, **self._stop(ending)}
        return self._log(
            "end",
            **ending,
            steps=self._steps,
            transfers=self._transfers,
            refused=self._refused,
            timeouts=self._timeouts,
            lost=self._plan.robot_names[self._lost].tolist(),
            remaining_at_end=float(self._remaining.sum()),
            remaining_summed=self._remaining_summed,
        )

    def _stop(self, ending: Record) -> Record:
        """Stops and releases the robots. Returns what that adds to the last record."""

        def named(robots: np.ndarray) -> list[str]:
            return self._plan.robot_names[robots].tolist()

        def alarm(moving: np.ndarray) -> None:
            self._log("stopping", may_be_moving=named(moving))

        stopper = Stopper(self._lab, self._backend, len(self._names))
        stopper.stop(self._watchdog.suspect_poses, alarm)
        self.may_be_moving = named(stopper.moving)
        notes = _fault(stopper.error) if stopper.error else {}
        notes |= {"stopped": not self.may_be_moving, "may_be_moving": self.may_be_moving}
        try:
            counts = self._backend.close() or {}
            notes["errors"] = {str(kind): int(count) for kind, count in counts.items()}
        except Exception as error:
            notes.update(_fault(error))
        # The first fault is the cause of any later one.
        return {**notes, **ending} if ending.get("outcome") == "fault" else notes

    def _decide(self) -> None:
        arrays, robots = self._arrays, len(self._names)
        arrays["steps_done"][...] = self._steps
        arrays["steps_left"][...] = self._plan.max_steps - self._steps
        self._steps += 1
        self._counted[:] = ~self._lost
        decision = self._model.decide(arrays)
        self._refused += int(decision["refused"].sum())
        chosen = np.where(self._lost, self._team, decision["team"][:robots])
        arrays["next_team"][:robots] = chosen
        teams = self._plan.team_names.tolist()
        moved = np.flatnonzero(chosen != self._team)
        moves = [[self._names[r], teams[self._team[r]], teams[chosen[r]]] for r in moved]
        self._apply(self._model.move)
        self._transfers += len(moves)
        self._log("decision", step=self._steps, team=chosen.tolist(), transfers=moves)

    def _drive(self) -> tuple[np.ndarray, np.ndarray]:
        """Drives until all have arrived or timed out, and settled. Returns who is where.

        The results are the robots' places, `[robots, 2]`, and whether each is at its post.
        """
        plan, lab, team, begun = self._plan, self._lab, self._team, self._seconds
        poses = self._read()
        posts = assign_posts(plan, team, poses[:, :2], self._lost)
        arrived = at_post(plan, team, poses[:, :2], posts) & ~self._lost
        covering = np.zeros_like(arrived)
        detours = Detours(lab, len(team))
        settling_since = reviewed = begun
        while True:
            places = poses[:, :2]
            present = at_post(plan, team, places, posts)
            for robot in np.flatnonzero(present & ~arrived).tolist():
                self._log("arrival", **self._identify(robot))
            arrived |= present
            self._lost &= ~present
            if (awaited := ~arrived & ~self._lost).any():
                settling_since = self._seconds
                if self._seconds - begun > plan.timeout:
                    self._give_up_on(awaited)
            if self._seconds - reviewed > _REVIEW_SECONDS * lab.pace:
                reviewed = self._seconds
                detours.review(places, ~present)
                if awaited.any() or not present[~self._lost].all():
                    # Dealt afresh, the posts move a crowd inward, and latecomers stay outside.
                    posts, covering[:] = assign_posts(plan, team, places, self._lost), False

            covering |= plan.covers & near(plan, places, posts) & (depth(plan, team, posts) > 0)
            covering &= ~self._failed
            velocities = steer(lab, poses, detours.divert(self._goals(places, posts, covering)))
            active = ~self._lost & ~self._watchdog.unresponsive
            speeds = np.linalg.norm(velocities[active], axis=1) * lab.pace / lab.scale
            settled = (speeds < _SETTLED_SPEED).all()
            settling_over = self._seconds - settling_since > _LONGEST_SETTLING_SECONDS * lab.pace
            done = (
                not awaited.any()
                and self._seconds - begun >= _SHORTEST_STEP_SECONDS * lab.pace
                and (settled or settling_over)
            )
            # Robots stand still while the model runs, however long that takes.
            self._send(poses, 0 * velocities if done else velocities, present)
            if done:
                return places, present
            poses = self._read()

    def _goals(self, places: np.ndarray, posts: np.ndarray, covering: np.ndarray) -> np.ndarray:
        """Returns each robot's goal, `[robots, 2]`: its post, or if `covering` by Lloyd's law."""
        goals, sites = posts.copy(), np.where(covering[:, None], places, posts)
        for team in np.unique(self._team[covering]):
            members = (self._team == team) & (covering | ~self._lost) & ~self._failed
            crew = self._plan.covers & members
            goals[crew] = centroids(self._plan, team, sites[crew])
        return np.where(covering[:, None], goals, posts)

    def _give_up_on(self, late: np.ndarray) -> None:
        self._lost |= late
        for robot in np.flatnonzero(late).tolist():
            self._timeouts += 1
            self._log("timeout", **self._identify(robot))

    def _work(self, places: np.ndarray, present: np.ndarray) -> None:
        self._counted[:], working = present, present & (self._transit == 0) & ~self._failed
        coverage: list[float | None] = [None] * len(self._remaining)
        for team in np.unique(self._team[covering := working & self._plan.covers]):
            crew = places[covering & (self._team == team)]
            self._arrays["coverage"][team] = coverage[team] = coverage_cost(self._plan, team, crew)
        self._apply(self._model.work)
        self._remaining = self._status()["remaining"]
        self._remaining_summed += float(self._remaining.sum())
        fields = {"remaining": self._remaining.tolist(), "working": working.tolist()}
        if self._locate_work:
            shares = self._locate_work(self._arrays)
            self._plan = with_work_at(self._plan, shares)
            fields["shares"] = [grid.round(8).tolist() for grid in shares]
        self._log("work", step=self._steps, **fields, unit_coverage=coverage)

    def _apply(self, rule: Callable[[Arrays], Arrays]) -> None:
        for name, array in rule(self._arrays).items():
            self._arrays[name][...] = array

    def _status(self) -> Arrays:
        teams = len(self._plan.team_names)
        status = self._model.status(self._arrays)
        return {name: array[:teams] if array.ndim else array for name, array in status.items()}

    def _has_work(self) -> bool:
        return bool(self._remaining.any() or self._status()["open_ended"])

    def _read(self) -> np.ndarray:
        # Two periods are kept for this command and the last, which stops the robots.
        if self._clock() + 2 * self._lab.period > self._plan.max_seconds:
            raise _OutOfTime
        return self._watchdog.check(*self._backend.read())

    def _send(self, poses: np.ndarray, velocities: np.ndarray, present: np.ndarray) -> None:
        if velocities.any() and (certify := getattr(self._backend, "certify", None)):
            velocities = np.asarray(certify(steered_points(self._lab, poses), velocities), float)
            if not np.isfinite(velocities).all():
                raise ValueError("The back end's certify returned velocities that are not finite.")
        commands = self._watchdog.guard(to_commands(self._lab, poses, velocities))
        self._log(
            "poses",
            poses=poses.round(4).tolist(),
            commands=commands.round(4).tolist(),
            away=np.flatnonzero(~present).tolist(),
        )
        self._backend.send(commands)
        self._ticks += 1

    def _outcome(self) -> str:
        if not self._remaining.any():
            return "finished"
        self._counted[:] = ~self._lost
        return "out_of_steps" if self._remaining[self._status()["worked_on"]].any() else "stalled"

    @property
    def _seconds(self) -> float:
        return self._ticks * self._lab.period

    def _identify(self, robot: int) -> Record:
        return {"robot": self._names[robot], "to": str(self._plan.team_names[self._team[robot]])}

    def _log(self, event: str, **fields: object) -> Record:
        record = {"event": event, "seconds": round(self._seconds, 3), **fields}
        record = record if event == "poses" else self._plan.worded(record)
        self._write(record)
        return record


def _fault(error: BaseException) -> Record:
    if isinstance(error, PoseError):
        return {"outcome": "fault", "cause": str(error)}
    cause = f"{type(error).__name__}: {error}"
    return {
        "outcome": "fault",
        "cause": cause,
        "traceback": "".join(traceback.format_exception(error)),
    }


def describe(plan: Plan, record: Record) -> str | None:
    """Returns a line of progress for a record, if it deserves one."""
    event, text = record["event"], None
    if event == "decision" and record["transfers"]:
        moves = (f"{robot!r} to {there!r}" for robot, _, there in record["transfers"])
        text = f"step {record['step']} sends {', '.join(moves)}"
    elif "remaining" in record and plan.work:
        text = f"step {record['step']} ends with {plan.work} {sum(record['remaining']):.3g}"
    elif event == "timeout":
        text = f"{record['robot']!r} has not reached {record['to']!r}: the rest go on without it"
    elif event == "stopping":
        robots = ", ".join(map(repr, record["may_be_moving"]))
        text = f"{robots} MAY STILL BE MOVING: no fresh pose shows rest. Stops are still being sent"
    elif event == "end":
        text = f"{record['outcome']}. {record.get('cause', '')}".strip()
    return text and f"{record['seconds']:6.1f} s  {text}"
