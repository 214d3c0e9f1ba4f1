"""Stands in for the robots of the scenario in FILE, as a ROS 2 node, until it is interrupted.

hcjax fleet example:arena                       # and in another terminal:
hcjax-testbed example:arena --backend=ros2
"""

import contextlib
import sys

from absl import flags

from hcjax.cli import arena_flags, shared_flags
from hcjax.cli.flag_tables import flag_table, real, switch, words
from hcjax.cli.shared_flags import JSON
from hcjax.core.errors import InputError, suggest

ARGUMENTS = ("FILE",)
define_flags = flag_table(
    arena_flags.LAB | arena_flags.LAYOUT | JSON,
    lose=words([], "Robots whose poses stop, to try a fault."),
    lose_after=real(0, "Seconds of driving before they stop.", 0),
    open_network=switch("Be heard on other computers too, whatever the lab file says."),
)


def run(values: flags.FlagValues, file: str) -> None:
    if values["lose_after"].present and not values.lose:
        raise InputError("--lose_after needs --lose, which names the robots.")

    import numpy as np

    from hcjax.deploy.ros2.nodes import topics_for
    from hcjax.deploy.ros2.stand_in import StandInFleet
    from hcjax.deploy.signals import signals_as_interrupts

    lab_file = arena_flags.lab_from(values)
    _, plan = arena_flags.staged(values, file, lab_file)
    robots = plan.robot_names.tolist()
    for name in set(values.lose) - set(robots):
        raise InputError(f"--lose: there is no robot {name!r}. {suggest(name, robots)}")
    lost, topics = np.isin(robots, values.lose), topics_for(lab_file.wiring, robots)
    # The lab file's own network is the real robots', where stand-ins must not appear unasked.
    network = "open" if values.open_network else "loopback"
    wiring = lab_file.wiring.model_copy(update={"network": network})
    fleet = StandInFleet(lab_file.lab, wiring, topics, plan.start, values.seed)
    with contextlib.suppress(KeyboardInterrupt), signals_as_interrupts():
        example = f"such as {topics[0].pose} and {topics[0].command}"
        print(f"{len(robots)} robots are ready, on topics {example}.", file=sys.stderr, flush=True)
        while True:
            fleet.tick(lost & (fleet.seconds_driven >= values.lose_after))
    ending = fleet.close()
    if values.json:
        shared_flags.print_json(ending)
    else:
        errors = arena_flags.describe_errors(ending["errors"])
        print(f"Errors: {errors}. Robots whose last command was to move: {ending['left_moving']}.")
