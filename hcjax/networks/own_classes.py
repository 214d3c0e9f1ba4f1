"""Asks a user's class what network it is. Only then is Flax imported, which is slow."""

import dataclasses

from hcjax.core.mission import Mission
from hcjax.core.settings import resolve
from hcjax.io.fingerprints import Fingerprint
from hcjax.networks.network_table import (
    OWN,
    OWN_LOCAL,
    NetworkRecord,
    build_network,
    is_own,
    network_record,
)


def imported_record(network: str | type) -> NetworkRecord:
    """Returns a network's record, with a user's own defaults. That imports their class."""
    if isinstance(network, str) and not is_own(network):
        return network_record(network)
    from hcjax.networks.local.local_network import LocalNetwork
    from hcjax.networks.user_network import network_class

    kind = network_class(network)
    record = OWN_LOCAL if issubclass(kind, LocalNetwork) else OWN
    table = dict(record.settings)
    for field in dataclasses.fields(kind):
        if field.name in table and isinstance(field.default, int | float):
            table[field.name] = dataclasses.replace(table[field.name], default=field.default)
    return record._replace(settings=table)


def class_fingerprint(network: str, mission: Mission) -> Fingerprint:
    """Returns the fingerprint of a user's class at its default settings."""
    from hcjax.networks.user_network import network_class

    settings = resolve(imported_record(network).settings, {})
    return build_network(network, settings, network_class(network)).fingerprint(mission)
