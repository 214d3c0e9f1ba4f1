"""Lets a team of the coverage mission give a density in place of its costs."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from hcjax.core.appearance import Region
from hcjax.core.rules import Site
from hcjax.core.settings import LARGEST
from hcjax.io.columns import Column
from hcjax.io.documents import Document
from hcjax.io.mistakes import Mistakes
from hcjax.missions import site_forms
from hcjax.missions.adapter import Adapter
from hcjax.missions.densities.density_forms import Density, read_densities, within_reach
from hcjax.missions.densities.density_grids import GridSource
from hcjax.missions.members import Team
from hcjax.missions.scenario_forms import TeamForm
from hcjax.missions.tessellation import compile_ahead, unit_coverage


@dataclasses.dataclass(frozen=True, eq=False)
class DensityTeam(Team):
    """A team whose coverage costs come from Lloyd's algorithm.

    Attributes:
      density: How much each place matters, `[rows, columns]`. The first row is the top.
    """

    density: np.ndarray

    @property
    def mass(self) -> float:
        return float(self.density.mean()) * self.size[0] * self.size[1]


class _Team(TeamForm):
    density: Density | None = pydantic.Field(None, description="Given in place of site.")

    _hotspots_reach = pydantic.field_validator("density")(within_reach)


class CoverageAdapter(Adapter):
    """Each team has either a `density` or a `site`."""

    @functools.cached_property
    def team_form(self) -> type[TeamForm]:
        return site_forms.team_form(self.site_shapes, {}, _Team)

    def nested_columns(self, table: str) -> list[Column]:
        mass = [Column(("density", "mass"), ("mass",))] * (table == "teams")
        return super().nested_columns(table) + mass

    def open_folder(self, folder: Path, mistakes: Mistakes) -> GridSource:
        return GridSource(folder, mistakes)

    def read_teams(self, entries: Sequence[Any], document: Document, folder: Any) -> list[Any]:
        teams: list[Team] = []
        for index, form, grid in read_densities(
            self.team_form, "density", entries, document, folder
        ):
            place, shared = ("teams", index), (form.name, form.position, form.size, form.weight)
            if form.site and form.density:
                document.complain((*place, "density"), "is given beside site. Keep one of them")
            elif form.site:
                site = site_forms.given_keys(form.site)
                teams.append(Team(*shared, site=site, may_be_empty=form.may_be_empty))
            elif form.density:
                teams.append(team := DensityTeam(*shared, grid, may_be_empty=form.may_be_empty))
                # One robot at the centre is within half a diagonal of every point.
                if max(grid.max(), team.mass * np.square(team.size).sum() / 4) > LARGEST:
                    document.complain(
                        (*place, "density"),
                        f"it or its coverage cost could be over the limit of {LARGEST:g}. "
                        "Change the units",
                    )
            else:
                document.complain(place, "needs a density, such as {mass: 1}, or a site")
        return teams

    def team_entry(self, team: Any) -> dict[str, Any]:
        if isinstance(team, DensityTeam):
            return {"density": {"grid": team.density.tolist()}}
        return super().team_entry(team)

    def compile_ahead(self) -> None:
        compile_ahead()

    def padded_sites(self, scenarios: Sequence[Any], sizes: Sequence[int]) -> list[Site]:
        # Lloyd's algorithm runs in one batch, and once for a team that several scenarios share.
        drawn = {
            team: None for one in scenarios for team in one.teams if isinstance(team, DensityTeam)
        }
        tables = unit_coverage([Region(team.size, team.density) for team in drawn])
        solved = {
            team: dataclasses.replace(team, site={"coverage_cost": team.mass * table})
            for team, table in zip(drawn, tables, strict=True)
        }
        return super().padded_sites(
            [dataclasses.replace(x, teams=[solved.get(t, t) for t in x.teams]) for x in scenarios],
            sizes,
        )

    def region(self, team: Any) -> Region:
        if isinstance(team, DensityTeam):
            return Region(team.size, team.density)
        return super().region(team)
