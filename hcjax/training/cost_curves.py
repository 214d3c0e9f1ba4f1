"""The curves of a training on episodes: held-out costs, over those of the policy at its start."""

import warnings

import numpy as np

from hcjax.core.errors import HcjaxWarning
from hcjax.training.run_folders import Run

CURVE_POINTS = 10
RELATIVE_COST = "validation/relative_cost"


def relative_costs(costs: np.ndarray, first: np.ndarray) -> dict[str, float]:
    """Returns a point of the curves, from the mean costs now and at first, each `[mixes]`."""
    relative = 1 + (costs - first) / np.where(first, np.abs(first), 1)
    each = {f"mix_{number}/relative_cost": float(x) for number, x in enumerate(relative, 1)}
    return {RELATIVE_COST: float(relative.mean()), **(each if len(costs) > 1 else {})}


def warn_if_worse(run: Run, more: str) -> None:
    """`more` names the flags that would train it for longer."""
    if run.curves and (cost := run.curves[-1][RELATIVE_COST]) > 1:
        message = (
            f"On held-out episodes, the trained policy costs {cost:.3f} of the one that it started "
            f"from. Try more {more}, or a lower --learning_rate."
        )
        warnings.warn(message, HcjaxWarning, stacklevel=3)
