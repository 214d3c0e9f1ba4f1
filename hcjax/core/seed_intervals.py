"""The mean over a few seeds, with a confidence interval that covers their spread."""

import numpy as np


def over_seeds(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean of `[seeds, ...]` and the half-width of its 95% interval, by Student's t.

    NaN marks a seed with no value. With fewer than two values, the half-width is NaN.
    """
    from scipy.special import stdtrit

    known = ~np.isnan(values)
    count = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    mean, freedom = (
        np.sum(values, axis=0, where=known) / count,
        np.where(count > 1, count - 1, np.nan),
    )
    variance = np.sum((values - mean) ** 2, axis=0, where=known) / freedom
    return mean, stdtrit(freedom, 0.975) * np.sqrt(variance / count)
