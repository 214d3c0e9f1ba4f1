"""The networks that can be trained, one record each. Free of JAX, so that help can list them."""

import dataclasses
import functools
import math
import pkgutil
from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

from hcjax.core.errors import InputError, suggest
from hcjax.core.footprint import Footprint
from hcjax.core.settings import MAX_STEPS, Setting, positive, resolve

PAPER = {
    "width": Setting(64, "Width of the hidden layers.", low=2, high=4096, whole=True),
    "rounds": Setting(1, "Rounds of message passing.", low=1, high=64, whole=True),
    "dropout": Setting(0.1, "Dropout rate.", high=0.9),
    "epochs": Setting(20, "Passes over the training split.", low=1, high=1e6, whole=True),
    "batch_size": Setting(128, "Instances in a step.", low=1, high=1e6, whole=True),
    "packs": Setting(0, "Parts of a batch, which devices share. 0 suits the devices.", whole=True),
    "learning_rate": positive(1e-3, "The optimiser's peak step size."),
    "weight_decay": Setting(1e-4, "Decoupled weight decay."),
    "move_weight": positive(1.25, "Weight of a move in the cross-entropy."),
    "binary_weight": Setting(0.2, "Weight of the move-or-stay loss."),
    "regret_weight": Setting(0.0, "Weight of the expected loss of objective."),
}


def _with_defaults(**defaults: float) -> dict[str, Setting]:
    return {
        name: dataclasses.replace(setting, default=defaults.get(name, setting.default))
        for name, setting in PAPER.items()
        if name != "dropout"
    }


HORIZON = {
    "width": dataclasses.replace(PAPER["width"], default=12),
    "rounds": PAPER["rounds"],
    "move_rounds": Setting(6, "Rounds of offers and answers.", low=1, high=64, whole=True),
    "steps": Setting(150, "Steps of the optimiser.", low=1, high=1e6, whole=True),
    "pairs": Setting(
        8, "Groups of 8 episodes in a step, for each mix.", low=1, high=1e5, whole=True
    ),
    "noise": positive(0.05, "Favours changing moves that are this close, over a team's mean cost."),
    "learning_rate": dataclasses.replace(PAPER["learning_rate"], default=0.006),
    "pool": Setting(1024, "Instances to train on, for each mix.", low=1, high=1e7, whole=True),
    "unfinished_penalty": Setting(0.03, "Share added to the cost of an episode with work left."),
    "max_steps": MAX_STEPS,
}

METHODS = ("imitation", "ppo")
LOCAL = {
    "method": Setting(0, "How a local network learns.", high=1, whole=True, words=METHODS),
    "width": dataclasses.replace(PAPER["width"], default=48),
    "rounds": dataclasses.replace(PAPER["rounds"], default=7),
    "move_rounds": dataclasses.replace(HORIZON["move_rounds"], default=4),
    "steps": dataclasses.replace(HORIZON["steps"], default=12000),
    "decisions": Setting(8000, "The teacher's, for each mix.", low=1, high=1e7, whole=True),
    "batch_size": dataclasses.replace(PAPER["batch_size"], default=64),
    "learning_rate": dataclasses.replace(PAPER["learning_rate"], default=0.005),
    "max_steps": MAX_STEPS,
}

_PLANNING = _with_defaults(
    width=32,
    rounds=6,
    epochs=10,
    learning_rate=5e-3,
    move_weight=1.0,
    binary_weight=0.0,
    regret_weight=5.0,
)


TRACED = (
    *("learning_rate", "weight_decay", "move_weight", "binary_weight", "regret_weight"),
    *("noise", "unfinished_penalty"),
)
"""The settings in which trainings may differ, and still run as one program."""


class NetworkRecord(NamedTuple):
    """A network that can be trained.

    Attributes:
      architecture: The import path of its `Architecture`.
      settings: Those of its training, which include the architecture's. Each is a flag of `train`.
      learns_from: A dataset's `labels`, or `episodes` that it plays.
      team_program: For a Flax module that teams can run without Flax, the import path of the
        function from a mission and variables to that program.
      bytes_a_unit: An accelerator's memory for each option and each unit of `width`.
      most_slots: How many of a robot's options it scores, if it keeps a shortlist.
      changed_in: Each `EDITION` of the policies that changed its design, training or defaults.
      module: For one of our local networks, the import path of its class.
    """

    architecture: str
    settings: Mapping[str, Setting]
    learns_from: Literal["labels", "episodes"] = "labels"
    team_program: str | None = None
    bytes_a_unit: int = 0
    most_slots: float = math.inf
    changed_in: tuple[int, ...] = ()
    module: str | None = None

    @property
    def is_local(self) -> bool:
        return "method" in self.settings


OWN = NetworkRecord("hcjax.networks.user_network:UserNetwork", PAPER)
OWN_LOCAL = NetworkRecord("hcjax.networks.local.local_network:LocalArchitecture", LOCAL, "episodes")
NETWORKS = {
    "gnn-paper": NetworkRecord(
        "hcjax.networks.paper.paper_network:PaperNetwork",
        PAPER,
        team_program="hcjax.networks.paper.paper_program:paper_program",
        bytes_a_unit=12,
    ),
    "gnn": NetworkRecord(
        "hcjax.networks.planning.planning_network:PlanningNetwork",
        _PLANNING,
        bytes_a_unit=48,
        most_slots=8,
    ),
    "gnn-horizon": NetworkRecord(
        "hcjax.networks.horizon.horizon_policy:HorizonArchitecture",
        HORIZON,
        "episodes",
        changed_in=(2,),
    ),
    "gnn-local": OWN_LOCAL._replace(module="hcjax.networks.local.gnn_local:GnnLocal"),
}


def is_own(name: str) -> bool:
    """Says whether this names a user's class, as `package.module:Class`."""
    return ":" in name


def network_record(name: str, settings: Collection[str] = ()) -> NetworkRecord:
    """Nothing is imported. A user's network is local if its `settings` include the method."""
    if is_own(name):
        return OWN_LOCAL if "method" in settings else OWN
    if name not in NETWORKS:
        raise InputError(
            f"Unknown network {name!r}. {suggest(name, NETWORKS)} Name your own Flax module as "
            "package.module:Class."
        )
    return NETWORKS[name]


def training_settings(network: str, given: Mapping[str, float]) -> dict[str, float]:
    """Returns every setting for training this network, checked."""
    return resolve(network_record(network, given).settings, given)


def build_network(name: str, settings: Mapping[str, float], own: type | None = None) -> Any:
    """Returns the `Architecture` that these settings describe. `own` is a user's class."""
    record = network_record(name, settings)
    architecture = pkgutil.resolve_name(record.architecture)
    own = pkgutil.resolve_name(record.module) if record.module else own
    return architecture.around(own, settings) if own else architecture.from_settings(settings)


@dataclasses.dataclass(frozen=True)
class NetworkRecipe:
    """Stands for a built-in network until it is traced, since Flax is slow to import."""

    name: str
    settings: tuple[tuple[str, float], ...]

    @property
    def footprint(self) -> Footprint:
        record = NETWORKS[self.name]
        width = dict(self.settings)["width"]
        return Footprint(False, record.bytes_a_unit * width, record.most_slots)

    @property
    def team_program(self) -> Any:
        return (source := NETWORKS[self.name].team_program) and pkgutil.resolve_name(source)

    @functools.cached_property
    def built(self) -> Any:
        return build_network(self.name, dict(self.settings))
