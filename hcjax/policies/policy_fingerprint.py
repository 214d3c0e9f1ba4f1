"""What a named policy computes, so that stored work can notice an edit."""

import inspect

import jax

from hcjax.core.mission import Mission
from hcjax.core.policy import propose, traits_of
from hcjax.io.fingerprints import Fingerprint, fingerprint, source_digest, text_digest, traced_part
from hcjax.policies.policy_lookup import PolicyLike, locate, named_policy
from hcjax.policies.policy_table import EDITION, SHIPPED
from hcjax.scenarios.generator import distribution


def built_in_fingerprint() -> Fingerprint:
    """Covers hcjax's own policies."""
    weights = {name: (None, text_digest(locate(name).read_bytes())) for name in SHIPPED}
    return fingerprint({"edition": (None, str(EDITION)), **weights})


def policy_fingerprint(policy: PolicyLike, mission: Mission) -> Fingerprint:
    """Covers a user's policy."""
    policy = named_policy(policy, mission)[1]
    if function := traits_of(policy).plain_function:
        # Nothing traces plain Python, so all of its module counts.
        return fingerprint({"its module": (None, source_digest(inspect.getmodule(function)))})
    with jax.enable_x64(False):
        instance = jax.eval_shape(distribution(mission=mission).sample, jax.random.key(0))
    return fingerprint(
        {"its code": traced_part(policy, lambda one: propose(policy, one), instance)},
        calls_hcjax=True,
    )
