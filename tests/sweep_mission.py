"""A mission that is quick to compile, and a way to stop a sweep at a known trial."""

import os
import time
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp

from hcjax.core.mission import Mission
from hcjax.core.settings import Setting
from hcjax.sweeps import trials


class Chores(Mission):
    """A team's cost is `work / hands`, and not a number if `work` is negative."""

    capabilities = ("hands",)
    settings: ClassVar = {"work": Setting(40.0, low=-100), "point": Setting(1.0)}

    def value(self, site, load):
        return -(jnp.sqrt(site["work"]) ** 2) / jnp.maximum(load[0], 0.5)

    def sample_site(self, key, settings):
        return {"work": settings["work"] * jax.random.uniform(key)}

    def sample_robot(self, key, rank, settings):
        return jnp.ones(1)


def _log_and_stall(*arguments, score=trials.score_together):
    """Notes who starts each trial, and never ends the second or the fourth."""
    log = Path(os.environ["SWEEP_LOG"])
    with log.open("a") as file:
        print(os.getpid(), file=file)
    if len(log.read_text().split()) in (2, 4):
        time.sleep(600)
    return score(*arguments)


if "SWEEP_LOG" in os.environ:
    trials.score_together = _log_and_stall
