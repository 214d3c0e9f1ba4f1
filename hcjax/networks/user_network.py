"""Runs a user's Flax module as one of ours, over a graph of plain arrays."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.errors import InputError, describe_failure
from hcjax.core.mission import Mission
from hcjax.core.problem import make_problem
from hcjax.io.fingerprints import Fingerprint, fingerprint, traced_part
from hcjax.io.user_code import import_member, is_import_path
from hcjax.networks.architecture import Params, build_module, small_instance
from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.networks.graph import Graph, to_graph
from hcjax.networks.paper import paper_features
from hcjax.networks.paper.paper_features import Tables, feature_statistics, standardised
from hcjax.networks.plain_graph import PlainGraph


def network_class(network: str | type) -> type[nn.Module]:
    """Returns a Flax module's class, given as itself or as `package.module:Class`."""
    if isinstance(network, str) and is_import_path(network):
        return import_member(network, "a subclass of flax.linen.Module", _is_module)
    if not (isinstance(network, type) and _is_module(network)):
        raise InputError(
            f"A network of your own is a subclass of flax.linen.Module, or its import path as "
            f"package.module:Class, not {network!r:.80}."
        )
    return network


class UserNetwork(ChoiceNetwork):
    """Standardises the features, and checks the scores of the user's `module`."""

    module: nn.Module

    @classmethod
    def around(cls, kind: type[nn.Module], settings: Mapping[str, float]) -> "UserNetwork":
        return cls(build_module(kind, settings))

    @nn.nowrap
    def statistics(self, training: Callable[[], Graph]) -> dict[str, Any]:
        return {"statistics": jax.jit(lambda graph: feature_statistics(_tables(graph)))(training())}

    @nn.nowrap
    def fingerprint(self, mission: Mission) -> Fingerprint:
        def example(key: Array) -> tuple[Any, Graph]:
            instance = small_instance(mission, key)
            graph = to_graph(make_problem(instance))
            return self.init(key, graph), graph

        def scores(variables: Params, plain: PlainGraph) -> Any:
            return self.module.apply({"params": variables["params"]["module"]}, plain, **options)

        kind, options = type(self.module), _call_options(self.module, training=False)
        with jax.enable_x64(False):
            variables, graph = jax.eval_shape(example, jax.random.key(0))
            plain = jax.eval_shape(
                lambda x: _to_plain(x, {k: v for k, (v, _) in _tables(x).items()}), graph
            )
        return fingerprint({kind.__name__: traced_part(kind, scores, variables, plain)})

    @nn.compact
    def __call__(self, graph: Graph, training: bool = False) -> Array:
        name, choices = type(self.module).__name__, len(graph.choices.valid)
        plain = _to_plain(graph, standardised(self, _tables(graph)))
        try:
            scores = jnp.asarray(self.module(plain, **_call_options(self.module, training)))
        except Exception as error:  # A user's module may raise anything.
            raise InputError(f"{name} failed{describe_failure(error)}") from error
        if scores.shape not in ((choices,), (choices, 1)) and scores.shape[1:] != (choices,):
            raise InputError(
                f"{name} must return a score for each choice, the shape ({choices},) here, "
                f"not {scores.shape}."
            )
        if self.is_initializing() and (kinds := set(self.module.variables)) != {"params"}:
            raise InputError(
                f"{name} must have params and no other variables, not {sorted(kinds)}."
            )
        return scores.reshape(-1, choices).astype(float)


def _call_options(module: nn.Module, training: bool) -> dict[str, Any]:
    asks = "training" in inspect.signature(module.__call__).parameters
    return {"training": training} if asks else {}


def _is_module(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, nn.Module)


def _tables(graph: Graph) -> Tables:
    """Adds the terms of Hamilton's rule to the paper's features."""
    tables, choices = paper_features.raw_features(graph), graph.choices
    cost = jnp.where(graph.stays, 0, graph.movers.cost[choices.robot])
    terms = jnp.column_stack(
        [choices.benefit, cost, choices.travel, choices.benefit - cost - choices.travel]
    )
    terms = jnp.where(choices.valid[:, None] & jnp.isfinite(terms), terms, 0)
    return {**tables, "choice": (jnp.hstack([tables["choice"][0], terms]), choices.valid)}


def _to_plain(graph: Graph, features: Mapping[str, Array]) -> PlainGraph:
    edges, movers, choices = graph.edges, graph.movers, graph.choices

    def zeroed(table: str, valid: Array) -> Array:
        return jnp.where(valid[:, None], features[table], 0)

    return PlainGraph(
        team_features=zeroed("team", graph.nodes.valid),
        team_valid=graph.nodes.valid,
        link_features=zeroed("edge", edges.valid),
        senders=edges.sender,
        receivers=edges.receiver,
        link_valid=edges.valid,
        robot_features=zeroed("robot", movers.valid),
        robot_team=movers.home,
        robot_valid=movers.valid,
        choice_features=zeroed("choice", choices.valid),
        choice_robot=choices.robot,
        choice_source=graph.source,
        choice_team=choices.team,
        choice_valid=choices.valid,
    )
