"""The ways to give a density in a scenario file, and the grid that each makes."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import Field, PlainValidator

from hcjax.io.documents import Document, Json
from hcjax.io.forms import Form, check_part
from hcjax.missions.densities.density_grids import GridSource, to_grid
from hcjax.missions.densities.hotspots import hotspot_resolution, rasterise
from hcjax.missions.scenario_forms import Amount, Length, Point, TeamForm

_MAX_HOTSPOTS = 1000
# Farther out, a hotspot's offset is surely a position that was meant for the map.
_FARTHEST_RADII = 4

Grid = Annotated[Any, PlainValidator(to_grid, json_schema_input_type=list[list[Amount]])]
GridFile = Annotated[
    Any, PlainValidator(lambda name, info: info.context.read(name), json_schema_input_type=str)
]


class Hotspot(Form):
    """A Gaussian patch."""

    offset: Point = Field((0.0, 0.0), description="Its centre, from the region's centre.")
    radius: Length = Field(description="Its standard deviation.")
    mass: Amount = Field(description="Its mass inside the region.")


class Density(Form):
    """A density over a region, given in one of four ways."""

    grid: Grid | None = Field(None, description="Density by rows. The first row is the top.")
    file: GridFile | None = Field(None, description="A CSV or .npy grid beside the scenario.")
    hotspots: Annotated[list[Hotspot], Field(max_length=_MAX_HOTSPOTS)] | None = None
    mass: Amount | None = Field(None, description="A mass that is spread evenly.")

    @pydantic.model_validator(mode="after")
    def _one_way(self) -> Self:
        given = [key for key, value in self if value is not None]
        if len(given) > 1:
            raise ValueError(f"has {' and '.join(given)}. Keep one of them")
        return self

    @property
    def rows(self) -> np.ndarray | None:
        return self.file if self.grid is None else self.grid


def within_reach(density: Density | None, info: pydantic.ValidationInfo) -> Density | None:
    """Refuses hotspots that lie far outside a team's region."""
    size = info.data.get("size")
    strays = [
        f"hotspots[{index}] lies far outside the region. Its offset counts from the "
        "region's centre, not from the map's origin"
        for index, spot in enumerate(density.hotspots or [] if density and size else [])
        if any(
            abs(offset) > side / 2 + _FARTHEST_RADII * spot.radius
            for offset, side in zip(spot.offset, size or (), strict=True)
        )
    ]
    if strays:
        raise ValueError("\n".join(strays))
    return density


def read_densities(
    team_form: type[TeamForm],
    key: str,
    entries: Sequence[Json],
    document: Document,
    source: GridSource,
) -> list[tuple[int, Any, np.ndarray]]:
    """Returns the index, form and grid, `[rows, columns]`, of each team that has no mistake.

    `key` is the team's key that holds its density. All cells are counted before any hotspot is
    drawn, so that too many cost no memory.
    """
    valid: list[tuple[int, Any, Density, int]] = []
    for index, entry in enumerate(entries):
        if form := check_part(team_form, entry, document, ("teams", index), source):
            density = getattr(form, key) or Density.model_construct()
            radii = [spot.radius for spot in density.hotspots or []]
            side = hotspot_resolution(form.size, min(radii), len(entries)) if radii else 1
            source.count(side**2 if density.rows is None else density.rows.size)
            source.refuse_if_full()
            valid.append((index, form, density, side))
    return [
        (index, form, _to_rows(density, form.size, side)) for index, form, density, side in valid
    ]


def _to_rows(density: Density, size: Sequence[float], side: int) -> np.ndarray:
    if density.rows is not None:
        return density.rows
    if density.mass is not None:
        return np.full((1, 1), density.mass / (size[0] * size[1]))
    return rasterise([(x.offset, x.radius, x.mass) for x in density.hotspots or []], size, side)
