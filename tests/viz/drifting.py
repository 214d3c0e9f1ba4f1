"""A mission whose work moves one cell to the right at each step."""

import jax.numpy as jnp

import hcjax


class Drift(hcjax.Mission):
    capabilities = ("watching",)
    appearance = hcjax.Appearance(covering_role="watching")

    def value(self, site, load):
        return -site["cells"].sum()

    def remaining(self, site):
        return site["cells"].sum()

    def advance(self, site, load):
        return {"cells": jnp.roll(site["cells"], 1, 1)}

    def region_density(self, site):
        return site["cells"]

    def sample_site(self, key, settings):
        return {"cells": jnp.ones((1, 2))}

    def sample_robot(self, key, rank, settings):
        return jnp.ones(1)


def drifting_scenario():
    """All the work starts in the left half of the only region."""
    team = {"name": "a", "position": [0, 0], "site": {"cells": [[9, 0]]}}
    robots = [{"name": "r", "team": "a"}]
    mapping = {"parameters": {"max_steps": 3}, "teams": [team], "robots": robots}
    return hcjax.parse_scenario(mapping, Drift())
