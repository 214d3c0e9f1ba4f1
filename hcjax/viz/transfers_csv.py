"""Every transfer as CSV, in which no name can run as a spreadsheet formula."""

import csv
import io
from collections.abc import Sequence

from hcjax.io.tidy_files import as_text, marked_for_excel
from hcjax.viz.world import History, World

_TERMS = ("benefit", "cost", "weight_ratio", "travel_cost")


def transfers_csv(world: World, histories: Sequence[History]) -> str:
    output = io.StringIO()
    output.write(",".join(["policy", "step", "robot", "kind", "source", "destination", *_TERMS]))
    output.write("\n")
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for history in histories:
        transfers = history.transfers.tolist()
        for (step, robot, *ends), terms in zip(transfers, history.terms, strict=True):
            role = world.role_names[world.roles[robot]]
            names = (world.robot_names[robot], role, *(world.team_names[team] for team in ends))
            numbers = (float(f"{term:.7g}") for term in terms)
            writer.writerow([as_text(history.policy), step + 1, *map(as_text, names), *numbers])
    return marked_for_excel(output.getvalue())
