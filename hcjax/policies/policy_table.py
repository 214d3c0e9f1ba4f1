"""The built-in policies, one record each. Free of JAX, so that help can list them."""

import re
from typing import Literal, NamedTuple

EDITION = 5
"""Rises when a built-in policy, or a way of training, gives other decisions than a release did."""


class PolicyRecord(NamedTuple):
    """A built-in policy.

    Attributes:
      kind: A `search` is a function of an instance, in JAX. A `solver` is a class that takes
        `whole` and `time_limit`, and runs on the host. A `network` has weights in `weights/`.
        A `planner` is a class that takes an effort, which may follow its name, as in `planner@4`.
      source: The import path of the function or class, or the name of the weights' file.
      changed_in: Each `EDITION` that changed its decisions, by code or by weights. A sweep's
        trials from either side of one are never mixed.
    """

    kind: Literal["search", "solver", "network", "planner"]
    source: str
    changed_in: tuple[int, ...] = ()


POLICIES = {
    "stay": PolicyRecord("search", "hcjax.solvers.greedy:stay"),
    "greedy": PolicyRecord("search", "hcjax.solvers.greedy:greedy"),
    "lookahead": PolicyRecord("search", "hcjax.solvers.greedy:lookahead"),
    "lookahead-tuned": PolicyRecord("search", "hcjax.solvers.tuned_lookahead:tuned_lookahead"),
    "grape": PolicyRecord("search", "hcjax.solvers.grape:grape"),
    "bidding": PolicyRecord("search", "hcjax.solvers.bidding:bidding"),
    "exact": PolicyRecord("solver", "hcjax.solvers.exact.exact_policy:Exact"),
    "planner": PolicyRecord("planner", "hcjax.solvers.planner.planner_policy:Planner", (5,)),
    "planner-quick": PolicyRecord("search", "hcjax.solvers.planner.planner_policy:QUICK"),
    "gnn-paper": PolicyRecord("network", "gnn-paper.npz", changed_in=(2,)),
    "gnn": PolicyRecord("network", "gnn.npz", changed_in=(2,)),
    "gnn-refined": PolicyRecord("network", "gnn-refined.npz", changed_in=(2,)),
    "gnn-horizon": PolicyRecord("network", "gnn-horizon.npz", changed_in=(2,)),
    "gnn-local": PolicyRecord("network", "gnn-local.npz"),
    "gnn-horizon-zero": PolicyRecord(
        "search", "hcjax.networks.horizon.horizon_policy:ZERO_NETWORK"
    ),
}
NAMES = tuple(POLICIES)
SHIPPED = tuple(name for name, record in POLICIES.items() if record.kind == "network")
SHIPPED_FOR = "fire"
"""The mission that the shipped weights were trained for."""
_WITH_EFFORT = re.compile(r"(planner)@(\d{1,4}(?:\.\d+)?)", re.ASCII)


def record_of(name: str) -> PolicyRecord | None:
    """Returns the record of a built-in policy, with any effort, or None for any other name."""
    return POLICIES.get(found[1] if (found := _WITH_EFFORT.fullmatch(name)) else name)


def effort_of(name: str) -> float:
    return float(found[2]) if (found := _WITH_EFFORT.fullmatch(name)) else 1.0


AUTO = "auto"
"""The default where one computer sees everything. It stands for a policy that suits the size."""
DEFAULT_SEARCH = "planner-quick"
BEST_FOR_AN_EPISODE = "gnn-horizon"
"""The default where teams decide for themselves, and past the sizes that a search takes."""
TEACHER = "planner"
UNTRAINED_FOR_AN_EPISODE = "gnn-horizon-zero"
"""What `gnn-horizon` runs for a mission with no shipped weights."""
