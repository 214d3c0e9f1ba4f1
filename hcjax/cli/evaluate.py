"""Scores policies against the proven optima of a dataset, all on the same instances.

  hcjax evaluate --data=out/dataset --policies=stay,greedy,out/run

Margins are 95% confidence intervals. Top-3 accuracy and loss need a network's scores.
"""

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import choice, flag_table, required
from hcjax.cli.shared_flags import CHUNK_SIZE, JSON, MISSION
from hcjax.policies.policy_table import SHIPPED_FOR

ARGUMENTS = ()
_ONE_STEP = ["gnn-paper", "gnn", "gnn-refined"]
_POLICIES = shared_flags.policies(
    f"Each is {shared_flags.POLICY_HELP} By default stay, greedy and, for fire, "
    f"{', '.join(_ONE_STEP)}."
)
define_flags = flag_table(
    _POLICIES | MISSION | CHUNK_SIZE | JSON,
    data=required("A folder from `hcjax generate`."),
    split=choice("test", ["train", "validation", "test", "all"], "Which instances."),
)


def run(values: flags.FlagValues) -> None:
    from hcjax.cli.own_network import refuse_unused_network
    from hcjax.evaluation.label_metrics import format_metrics, score_all
    from hcjax.training.datasets import load_dataset

    mission = shared_flags.mission_from(values)
    labelled = load_dataset(values.data, values.split, mission=mission)
    count, names = len(labelled.objective), values.policies
    if names is None:
        names = ["stay", "greedy"] + _ONE_STEP * (mission.name == SHIPPED_FOR)
    refuse_unused_network(values.network, names, mission)
    results = score_all(
        labelled, shared_flags.policies_from(values, names, mission), values.chunk_size
    )
    if values.json:
        for name, metrics in results.items():
            shared_flags.print_json({"policy": name, "instances": count, **metrics})
    else:
        print(f"{count} instances ({values.split})\n\n{format_metrics(results)}")
