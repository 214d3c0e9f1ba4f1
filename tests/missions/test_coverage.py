"""Lloyd's tables against closed forms, direct integration and scikit-learn."""

import jax
import numpy as np
import pytest
from helpers import random_scenarios
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from hcjax.core.appearance import Region
from hcjax.missions.lloyd import cell_centres, coverage_at
from hcjax.missions.tessellation import covering_places, unit_coverage


def region(density, size=(1.0, 1.0)):
    return Region(size, np.asarray(density, float))


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 3), (5, 7), (16, 16), (17, 17), (31, 30)])
def test_uniform_square(shape):
    table = unit_coverage([region(np.ones(shape))])[0]
    assert table[[0, 1, 3]] == pytest.approx([1 / 6, 5 / 48, 1 / 24], rel=0.005)


@pytest.mark.parametrize("size", [(4.0, 1.0), (1.0, 4.0), (4e4, 1e4), (4e-3, 1e-3)])
def test_uniform_strip_is_cut_across(size):
    long, short = max(size), min(size)
    expected = [((long / n) ** 2 + short**2) / 12 for n in (1, 2, 4)]
    assert unit_coverage([region([[1]], size)])[0][[0, 1, 3]] == pytest.approx(expected, rel=0.01)


def test_one_burning_cell_costs_its_own_moment():
    density = np.zeros((64, 64))
    density[0, 63] = 5
    assert unit_coverage([region(density)])[0] == pytest.approx(1 / 64**2 / 6, rel=1e-4)


def test_first_row_is_the_top():
    (sensors,) = covering_places([region([[0, 1], [0, 0]], (2.0, 4.0))], [1])
    assert sensors == pytest.approx(np.array([[0.5, 1.0]]), abs=1e-5)


@pytest.mark.parametrize("count", [1, 3, 8, 11])
def test_positions_achieve_the_cost(count):
    teams = [team.region for team in random_scenarios()[0].teams]
    tables, positions = unit_coverage(teams), covering_places(teams, [count] * len(teams))
    for team, table, sensors in zip(teams, tables, positions, strict=True):
        points = cell_centres(16, 16) * team.size
        squared = ((points[:, None] - sensors) ** 2).sum(axis=-1).min(axis=1)
        cost = np.average(squared, weights=team.density.ravel()) + (team.size[0] / 16) ** 2 / 6
        assert len(sensors) == count
        assert cost <= table[min(count, 8) - 1] * 1.0001
        assert count > 8 or cost >= table[count - 1] * 0.95


def test_cost_never_rises_and_is_near_the_best_of_many_starts():
    teams = [team.region for scenario in random_scenarios() for team in scenario.teams]
    tables = unit_coverage(teams)
    assert (np.diff(tables, axis=1) <= 0).all()
    ratios = []
    for team, table in zip(teams[:8], tables, strict=False):
        for count in (2, 3, 5, 8):
            weights = team.density.ravel() / team.density.sum()
            fit = KMeans(count, n_init=8, random_state=0).fit(cell_centres(16, 16), None, weights)
            ratios.append(table[count - 1] / (fit.inertia_ + 1 / 256 / 6) / team.size[0] ** 2)
    assert 0.99 < np.mean(ratios) < 1.02


def symmetric_regions(cells):
    x = (np.arange(cells) + 0.5) / cells * 2 - 1
    x, y = x[None], x[:, None]

    def bell(width, height, at=0.0):
        return np.exp(-(((x - at) / width) ** 2) - (y / height) ** 2)

    return {
        "oblong": region(bell(0.5, 0.3), (2.0, 2.0)),
        "round": region(bell(0.4, 0.4)),
        "ring": region(np.exp(-(((np.hypot(x, y) - 0.6) / 0.15) ** 2))),
        "twins": region(bell(0.2, 0.2, -0.5) + bell(0.2, 0.2, 0.5)),
        "cross": region((abs(x) < 0.2) | (abs(y) < 0.2)),
        "uniform": region(1 + 0 * x * y, (1.5, 1.0)),
    }


def best_of_starts(points, weights, count):
    """Returns the least cost of plain Lloyd from 12 starts."""
    fit = KMeans(count, n_init=12, random_state=0).fit(points, None, weights / weights.sum())
    return fit.inertia_


@pytest.mark.parametrize("name", symmetric_regions(1))
def test_symmetry_does_not_hold_a_region_at_a_saddle(name):
    one = symmetric_regions(cells := 32)[name]
    points, weights = cell_centres(cells, cells) * one.size, one.density.ravel()
    own_moment, counts = np.sum(np.square(one.size)) / cells**2 / 12, range(2, 9)
    table = unit_coverage([one])[0]
    with threadpool_limits(1):
        best = np.array([best_of_starts(points, weights, count) for count in counts]) + own_moment
    assert (table[1:] < 1.03 * best).all()
    for count, places in zip(counts, covering_places([one] * 7, counts), strict=True):
        squared = ((points[:, None] - places) ** 2).sum(axis=-1).min(axis=1)
        reached = np.average(squared, weights=weights) + own_moment
        assert reached == pytest.approx(table[count - 1], rel=0.01)


@pytest.mark.parametrize(("size", "columns", "rows"), [((1.5, 1), 3, 2), ((2, 1), 4, 2)])
def test_a_grid_of_one_cell_is_covered_as_well_as_by_squares(size, columns, rows):
    squares = (size[0] / columns) ** 2 / 6
    assert unit_coverage([region([[1]], size)])[0][columns * rows - 1] < 1.02 * squares


@pytest.mark.optimised
def test_a_large_batch_of_lookups_under_plain_jit():
    """At this size, some releases of XLA miscompile a lookup written as a sum of products."""
    tables = np.random.default_rng(0).uniform(1, 2, (4096, 8)).astype(np.float32)
    lookup = jax.jit(jax.vmap(jax.vmap(coverage_at, (None, 0)), (0, None)))
    expected = np.hstack([tables, tables[:, -1:] * 8 / np.arange(9, 13)])
    np.testing.assert_allclose(lookup(tables, np.arange(1.0, 13)), expected, rtol=1e-6)


@pytest.mark.parametrize(("count", "cost"), [(1, 6), (3, 2), (4, 1.5), (12, 0.5), (1.5, 4.5)])
def test_past_the_table_cost_falls_as_one_over_n(count, cost):
    assert coverage_at(np.array([6.0, 3.0, 2.0]), count) == pytest.approx(cost)
