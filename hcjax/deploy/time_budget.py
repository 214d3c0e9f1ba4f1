"""How long a bundle will hold the Robotarium."""

import math
from typing import NamedTuple

from hcjax.core.errors import InputError
from hcjax.deploy.onboard.arena import ROBOTARIUM_SECONDS
from hcjax.deploy.onboard.loop import Run
from hcjax.deploy.onboard.plan import Arrays, Model, Plan
from hcjax.deploy.onboard.robotarium import parking_places
from hcjax.deploy.simulator import Simulator

# The Robotarium's drive to the start poses. `experiments.robotarium` measures it.
_SET_UP_SECONDS, _SET_UP_SECONDS_A_ROBOT = 40, 12
# Its barrier certificate and real wheels both slow the robots.
_SLOWER_BY, _SPARE_SECONDS = 1.5, 20


class Budget(NamedTuple):
    """How long a bundle takes, in seconds.

    Attributes:
      set_up: The allowance for bringing the robots to the start.
      rehearsal: The run on the built-in simulator.
      wanted: Both, with a margin.
      duration: What to enter on the form: that, or the Robotarium's limit.
    """

    set_up: int
    rehearsal: int
    wanted: int
    duration: int


def set_up_allowance(robots: int) -> int:
    return _SET_UP_SECONDS + _SET_UP_SECONDS_A_ROBOT * robots


def budget_for(plan: Plan, model: Model, arrays: Arrays) -> Budget:
    """Rehearses the run on the built-in simulator. Raises if the Robotarium would reject it."""
    backend = Simulator(parking_places(plan.start))
    ending = Run(plan, model, arrays, backend, lambda record: None).run()
    if ending["outcome"] == "interrupted":
        raise KeyboardInterrupt
    if ending["outcome"] == "fault":
        raise InputError(f"The run failed in rehearsal: {ending['cause']}")
    if errors := [kind for kind in ("collision", "boundary") if ending["errors"][kind]]:
        raise InputError(
            f"The rehearsal had a {' and a '.join(errors)} error, for which the Robotarium "
            "rejects a submission. Try another --seed, larger regions or fewer robots."
        )
    set_up = set_up_allowance(len(plan.robot_names))
    wanted = 10 * math.ceil((set_up + _SLOWER_BY * ending["seconds"] + _SPARE_SECONDS) / 10)
    duration = min(wanted, int(ROBOTARIUM_SECONDS))
    return Budget(set_up, math.ceil(ending["seconds"]), wanted, duration)
