"""Runs a compiled function over any number of rows, in chunks of one fixed size."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hcjax.core.trees import concatenate, length, take


def map_chunks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Applies a batched `function` to the pytree `rows`, and joins the results on the host.

    The last chunk repeats its last row up to `size`, so that one compilation serves all.
    """
    rows = jax.device_get(rows)
    count = length(rows)
    results = []
    for start in range(0, count, size):
        chunk = take(rows, np.minimum(np.arange(start, start + size), count - 1))
        results.append(take(jax.device_get(function(chunk)), slice(count - start)))
    return concatenate(results)
