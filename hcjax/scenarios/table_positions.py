"""Places the teams of a table on a flat map, from `x` and `y` or from degrees."""

import contextlib
from collections.abc import Iterable, Sequence

import numpy as np

from hcjax.core.errors import InputError
from hcjax.core.settings import Setting
from hcjax.io import globe
from hcjax.io.columns import Column, Layout
from hcjax.io.documents import Document
from hcjax.io.forms import to_setting
from hcjax.io.mistakes import warn
from hcjax.io.spellings import to_number
from hcjax.missions.file_limits import AMOUNT
from hcjax.scenarios.table_entries import LATITUDE, LONGITUDE, Entry, columns_at

_DEGREES = {LATITUDE: Setting(0, low=-90, high=90), LONGITUDE: Setting(0, low=-180, high=360)}


def with_one_kind_of_position(layout: Layout) -> Layout:
    """Keeps `x` and `y`. Keeps the degrees instead if `x` and `y` copy them, or they were named."""
    flat = columns_at(layout.found, ("position",))
    if not flat and not in_degrees(layout) and "geometry" in layout.header[1]:
        raise InputError(
            f"{layout.cells.source}: its geometry is not GeoJSON points. Export each team's "
            "centre as one, or give the columns latitude and longitude."
        )

    def numbers(columns: Iterable[Column]) -> list[set[str]]:
        """Returns each row's cells, cut to six characters so that a rounded copy is equal."""
        indices = [layout.found[column] for column in columns if column in layout.found]
        return [{str(x)[:6] for at, x in enumerate(row) if at in indices} for _, row in layout.body]

    is_named = _DEGREES.keys() & layout.own_headers.keys()
    is_copy = in_degrees(layout) and numbers(flat) == numbers(_DEGREES)
    dropped = flat if not flat or is_named or is_copy else _DEGREES
    return layout._replace(found={x: at for x, at in layout.found.items() if x not in dropped})


def in_degrees(layout: Layout) -> bool:
    return any(column in layout.found for column in _DEGREES)


def place_on_map(tables: Document) -> None:
    """Turns the teams' latitudes and longitudes into kilometres."""
    teams = tables.content["teams"]
    degrees = np.zeros((len(teams), 2))
    for index, team in enumerate(teams):
        for axis, (column, limits) in enumerate(_DEGREES.items()):
            try:
                degrees[index, axis] = to_setting(limits, team.pop(column.place[0], None))
            except ValueError as error:
                tables.complain(("teams", index, *column.place), str(error))
    vectors = globe.to_vectors(degrees)
    # To the millimetre, so that the order of the rows cannot change the file.
    points = globe.project(vectors, origin := globe.middle(vectors)).round(6) + 0.0
    for team, point in zip(teams, points.tolist(), strict=True):
        team["position"] = point
    about = f"Lengths are in km, east and north of {globe.place_name(origin, 4)}."
    tables.content.update(units={"length": "km"}, description=about)
    stretch = globe.greatest_stretch(points)
    if stretch > globe.STRETCH_WORTH_A_WARNING and not tables.mistakes:
        warn(
            "The teams span so much of the globe that the flat map stretches some straight lines "
            f"{stretch:.1f} times. Give the links their lengths."
        )


def valid_positions(teams: Sequence[Entry]) -> dict[str, tuple[float, float]]:
    """Returns each team's position by name. Wrong ones are left to the scenario's check."""
    positions = {}
    for team in teams:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            x, y = map(to_number, team["position"])
            if max(abs(x), abs(y)) <= AMOUNT.high:
                positions[team["name"]] = x, y
    return positions


def point_out_degrees(layout: Layout, points: Sequence[tuple[float, float]]) -> None:
    """Warns if `x` and `y` have fractions, fit on the globe, and keep well away from (0, 0)."""
    if len(points) < 2:
        return
    xy, columns = np.array(points), sorted(columns_at(layout.found, ("position",)))
    reach, nearest = np.abs(xy).max(axis=0), np.hypot(*xy.T).min()
    is_far_out = nearest > max(10, np.hypot(*np.ptp(xy, axis=0)) / 2)
    if is_far_out and reach.max() <= 180 and reach.min() <= 90 and (xy % 1).any():
        headers = [layout.header[1][layout.found[column]] for column in columns]
        east, north = headers[:: 1 if reach[1] <= 90 else -1] if len(headers) == 2 else "xy"
        warn(
            f"{layout.cells.source}: the positions look like degrees, but are read as lengths. If "
            f"they are degrees, pass --column=longitude={east} --column=latitude={north}. If not, "
            "put their unit in the header, as in 'x (km)'."
        )
