"""Refuses a `--network` that no policy of the command would use."""

from collections.abc import Iterable

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.networks.network_table import is_own
from hcjax.policies.policy_lookup import find_policy, is_function
from hcjax.policies.policy_table import record_of


def refuse_unused_network(network: str | None, policies: Iterable[str], mission: Mission) -> None:
    files = (name for name in policies if not record_of(name) and not is_function(name))
    stored = (find_policy(name, mission)[1] for name in files)
    if network is not None and not any(one and is_own(one.network) for one in stored):
        raise InputError(
            f"--network={network} is only for a policy that was trained with your own Flax module, "
            "and none here was. Drop it. --policy chooses the policy."
        )
