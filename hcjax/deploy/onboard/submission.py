"""Runs a bundle on the Robotarium, or on its simulator."""

import functools
import json
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

from hcjax.deploy.onboard.arena import Lab
from hcjax.deploy.onboard.loop import Record, Run, describe
from hcjax.deploy.onboard.plan import Model, Plan, first_remaining, load_named
from hcjax.deploy.onboard.projection import Projection
from hcjax.deploy.onboard.robotarium import RobotariumBackend

# The Robotarium returns what is printed, and what `np.save` writes under a bare name.
_POSES = "log_poses.npy"
_EVENTS = "log_events.npy"


def load_model(folder: Path, generated: ModuleType) -> Model:
    constants = load_named(folder / "hcjax_weights.npy")
    functions = (getattr(generated, name) for name in Model._fields)
    return Model(*(functools.partial(function, c=constants) for function in functions))


def submit(folder: Path, generated: ModuleType) -> None:
    """Runs the bundle in `folder`. With --fast it draws nothing and does not keep to real time."""
    fields = load_named(folder / "hcjax_plan.npy")
    plan = Plan(**{**fields, "lab": Lab(*fields["lab"].tolist())})
    arrays, model = load_named(folder / "hcjax_inputs.npy"), load_model(folder, generated)
    model.decide(arrays)  # Whatever is wrong with the model shows before any robot moves.
    start = first_remaining(plan, model, arrays)
    backend = RobotariumBackend(plan.start, live="--fast" not in sys.argv)
    print(f"Set-up took {backend.seconds_used():.0f} s.", flush=True)
    projection = Projection(backend.axes, plan, arrays, start) if backend.axes else None
    poses, events = [], []

    def log(record: Record) -> None:
        if projection:
            projection.follow(record)
        if record["event"] == "poses":
            poses.append(np.hstack([record["poses"], record["commands"]]).astype(np.float32))
            return
        events.append(json.dumps(record))
        if line := describe(plan, record):
            print(line.encode("ascii", "backslashreplace").decode(), flush=True)
        # At these the robots are standing still, so the disk cannot delay a command.
        if "remaining" in record or record["event"] == "end":
            np.save(_POSES, np.array(poses))
            np.save(_EVENTS, np.array(events))

    ending = Run(plan, model, arrays, backend, log, backend.seconds_used).run()
    print(json.dumps(ending))
    if ending["outcome"] in ("fault", "interrupted") or not ending["stopped"]:
        sys.exit(1)
