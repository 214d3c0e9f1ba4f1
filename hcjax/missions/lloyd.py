"""Coverage costs from Lloyd's algorithm, for one to `TABLE_LENGTH` robots at once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from hcjax.core import loops

TABLE_LENGTH = 8
_STEPS = 4
# Over-relaxed Lloyd steps converge about twice as fast. A factor below 2 never raises the cost.
OVERSHOOT = 1.9


def cell_centres(rows: int, columns: int) -> np.ndarray:
    """Returns the `(x, y)` of each cell of a centred unit square, `[rows * columns, 2]`."""
    x = (np.arange(columns) + 0.5) / columns - 0.5
    y = 0.5 - (np.arange(rows) + 0.5) / rows
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def cell_moment(width: Any, height: Any) -> Any:
    """Returns a uniform cell's second moment about its centre, for a mass of 1."""
    return (width**2 + height**2) / 12


@jax.jit  # A policy traces it dozens of times.
def coverage_at(table: Array, count: Array) -> Array:
    """Returns `L(count)` from `L(1..K)`, `[K]`, for `count >= 1`.

    It interpolates between whole counts, which lets a network price an expected load.
    """
    known = len(table)
    table, count = jnp.asarray(table), jnp.maximum(count, 1)
    at = jnp.minimum(count, known) - 1
    below = at.astype(int)
    if known <= TABLE_LENGTH:  # Unlike a gather, a few selections are vectorised.
        entries = jnp.unstack(table)
        low, high = (jax.lax.select_n(below, *x) for x in (entries, (*entries[1:], entries[-1])))
    else:
        low, high = table[below], table[jnp.minimum(below + 1, known - 1)]
    return (low + (at - below) * (high - low)) * known / jnp.maximum(count, known)


def tessellate(points: Array, mass: Array) -> tuple[Array, Array]:
    """Places 1, 2, ... `K` robots on weighted points.

    Each count starts from the last, with the widest cell split along its long axis. So the start
    is deterministic, and the cost never rises with the count.

    Args:
      points: `[cells, 2]`, in a unit near the region's size.
      mass: Each point's mass, `[cells]`, summing to 1 or to 0.

    Returns:
      The costs, `[K]`, without the cells' own moments, and the positions,
      `[K, K, 2]`, of which row `n - 1` uses the first `n`.
    """
    # Centring keeps the digits of a small patch far from the middle.
    origin = (mass[:, None] * points).sum(axis=0)
    x, y = points[:, 0] - origin[0], points[:, 1] - origin[1]
    moments = jnp.stack(_moments(mass, x, y))

    def masked_sums(centres: Array, used: int, wanted: int) -> Array:
        # An accelerator waits for memory, so this reads only the mass and a byte a point.
        member = _members(centres[:used] + origin, points[:, 0], points[:, 1], jnp.int8)
        terms = _moments(jnp.where(member, mass, 0), *(points - origin).T)[:wanted]
        zeros = [np.zeros((), terms[0].dtype)] * wanted
        sums = jax.lax.reduce(terms, zeros, lambda a, b: list(map(jax.lax.add, a, b)), [1])
        return jnp.pad(jnp.stack(sums, axis=1), ((0, len(centres) - used), (0, 0)))

    def cell_sums(centres: Array, count: Array, wanted: int) -> Array:
        """Sums `wanted` moments over the Voronoi cells of `count` centres, to `[K, wanted]`."""

        def by_product() -> Array:
            member = _members(centres, x, y, int).astype(moments.dtype)
            return jnp.matmul(member, moments[:wanted].T, precision="highest")

        def by_mask() -> Array:
            widths = range(2, TABLE_LENGTH + 1, 2)
            kernels = [functools.partial(masked_sums, centres, used, wanted) for used in widths]
            return jax.lax.switch((count - 1) // 2, kernels)

        return jax.lax.platform_dependent(cpu=by_product, default=by_mask)

    def add_centre(centres: Array, count: Array) -> tuple[Array, tuple[Array, Array]]:
        """Settles the first `count` of `centres`, and starts the next one."""

        def relax(_: Array, centres: Array) -> Array:
            centroids = _centroids(cell_sums(centres, count, 3), centres)
            return centres + OVERSHOOT * (centroids - centres)

        centres = loops.fori_loop(0, _STEPS, relax, centres[:-1])
        sums = cell_sums(centres, count, 6)
        centres = _centroids(sums, centres)
        xx = sums[:, 3] - sums[:, 1] * centres[:, 0]
        xy = sums[:, 4] - sums[:, 1] * centres[:, 1]
        yy = sums[:, 5] - sums[:, 2] * centres[:, 1]
        cost, placed = jnp.maximum(xx + yy, 0).sum(), centres + origin
        return _split_widest(centres, count, sums[:, 0], xx, xy, yy), (cost, placed)

    # A loop for each count would run a little faster, but take several times as long to compile.
    start = _with_room(jnp.zeros((1, 2)), TABLE_LENGTH + 1)
    costs, positions = loops.scan(add_centre, start, jnp.arange(1, TABLE_LENGTH + 1))[1]
    return jax.lax.cummin(costs), positions


def _with_room(centres: Array, size: int) -> Array:
    """Pads `[centres, 2]` to `[size, 2]`, with centres too far away to win a point."""
    return jnp.pad(centres, ((0, size - len(centres)), (0, 0)), constant_values=1e9)


def _moments(mass: Array, x: Array, y: Array) -> list[Array]:
    """Returns the mass times 1, `x`, `y`, `xx`, `xy` and `yy`. The arguments broadcast."""
    along_x, along_y = mass * x, mass * y
    return [mass, along_x, along_y, along_x * x, along_x * y, along_y * y]


def _members(centres: Array, x: Array, y: Array, index_type: DTypeLike) -> Array:
    """Marks the points that are nearest to each centre, `[centres, cells]`."""
    nearest, least = jnp.zeros(len(x), index_type), jnp.full(len(x), jnp.inf)
    for index, centre in enumerate(centres):
        squared = (x - centre[0]) ** 2 + (y - centre[1]) ** 2
        nearest, least = jnp.where(squared < least, index, nearest), jnp.minimum(squared, least)
    # XLA would find each point's nearest centre again for every centre.
    nearest = jax.lax.optimization_barrier(nearest)
    return nearest == jnp.arange(len(centres), dtype=index_type)[:, None]


def _centroids(sums: Array, centres: Array) -> Array:
    """Returns the cells' centroids, `[centres, 2]`. An empty cell's centre stays."""
    return jnp.where(sums[:, :1] > 1e-30, sums[:, 1:3] / jnp.maximum(sums[:, :1], 1e-30), centres)


def _split_widest(
    centres: Array, count: Array, mass: Array, xx: Array, xy: Array, yy: Array
) -> Array:
    """Returns `centres` with one more, number `count`, by splitting the widest Voronoi cell."""
    spread = (xx + yy) / 2 + jnp.hypot((xx - yy) / 2, xy)
    # The nudge splits a symmetric cell along x. Rounding might pick a diagonal, which sticks.
    angle = jnp.arctan2(2 * xy, xx - yy + 1e-3 * (xx + yy)) / 2
    reach = 0.8 * jnp.sqrt(jnp.maximum(spread, 0) / jnp.maximum(mass, 1e-30))
    widest = jnp.argmax(spread)
    offset = reach[widest] * jnp.stack([jnp.cos(angle[widest]), jnp.sin(angle[widest])])
    index = jnp.arange(len(centres) + 1)[:, None]
    kept = _with_room(centres, len(index)) - (index == widest) * offset
    return jnp.where(index == count, centres[widest] + offset, kept)
