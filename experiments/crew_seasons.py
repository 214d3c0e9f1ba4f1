"""Reads an instance of the crew problem from its authors' folder, and states it for hcjax."""

from pathlib import Path

import numpy as np

import hcjax
from experiments.baselines.crew_flow import PAY, REST, Season

MISSION = "data.missions.fire_crews:FireCrews"
# A crew that starts at a fire outside the instance must leave it, so a day there costs this much.
_NOT_OURS = 1e7
_DAYS = 14


def read_season(folder: Path, fires: int, crews: int) -> Season:
    """Reads the first so many fires and crews."""

    def table(name: str, header: bool = False) -> np.ndarray:
        try:
            return np.loadtxt(folder / name, delimiter=",", skiprows=int(header), ndmin=2)
        except (OSError, ValueError) as error:
            raise hcjax.InputError(f"{folder / name}: cannot be read. {error}") from None

    patterns = table("sample_growth_patterns.csv")[:fires]
    _, rest_by, start, rested = table("sample_crew_starts.csv", header=True)[:crews].T.astype(int)
    if (len(patterns), len(start)) != (fires, crews):
        raise hcjax.InputError(f"{folder} has too few rows for {fires} fires and {crews} crews.")
    rest_left = np.where(start < 0, REST - 1 - np.maximum(rested, 0), REST)
    rest_left *= rest_by < patterns.shape[1] - 1
    distances = table("fire_distances.csv"), table("base_fire_distances.csv")[:crews]
    start = np.where(start < 0, -1, start - 1)
    return Season(patterns[:, 0], patterns[:, 1:], *distances, start, rest_by, rest_left)


def small_season(seed: int, fires: int = 3, crews: int = 12) -> Season:
    """Draws a season whose crews are all alike, and start at one base."""
    random, alike = np.random.default_rng(seed), np.ones(crews, int)
    base, *places = random.uniform(0, 400, (1 + fires, 2))
    between = np.linalg.norm(np.array(places)[:, None] - places, axis=-1)
    from_base = np.tile(np.linalg.norm(places - base, axis=-1), (crews, 1))
    growth = np.linspace(random.uniform(1, 1.5, fires), random.uniform(0.7, 1.2, fires), _DAYS).T
    perimeter, rest_by = random.uniform(50, 400, fires), random.integers(4, _DAYS + 2)
    rests = rest_by * alike, REST * alike * (rest_by < _DAYS - 1)
    return Season(perimeter, growth, between, from_base, -alike, *rests)


def bases_of(season: Season) -> np.ndarray:
    """Numbers each crew's base, `[crews]`. If all are in one place, they are one."""
    return np.arange(len(season.start)) * (season.from_base != season.from_base[0]).any()


def to_instance(season: Season) -> hcjax.Instance:
    """The teams are the fires, then the crews' bases, then any other fire where a crew starts."""
    (fires, days), crews = season.growth.shape, len(season.start)
    own = bases_of(season)
    bases = np.unique(own)
    outside = np.unique(season.start[season.start >= fires])
    fire_teams = dict(enumerate(range(fires))) | {
        x: fires + len(bases) + k for k, x in enumerate(outside)
    }
    roads = {
        (a, team): season.between[a, b]
        for a in range(fires)
        for b, team in fire_teams.items()
        if b > a
    }
    for crew, start in enumerate(season.start):
        ends = {*range(fires), start} - {-1}
        roads |= {
            (fires + own[crew], fire_teams[x]): season.from_base[crew, x] for x in sorted(ends)
        }
    rest = len(bases) + len(outside)
    instance = hcjax.make_instance(
        hcjax.get_mission(MISSION),
        site={
            "perimeter": np.pad(season.perimeter, (0, rest)),
            "growth": np.pad(season.growth, ((0, rest), (0, 0))),
            "day": np.zeros(fires + rest, int),
            "base": np.pad(bases + 1, (fires, len(outside))),
            "pay": np.repeat([PAY, 0, _NOT_OURS], [fires, len(bases), len(outside)]),
        },
        team=[fire_teams.get(start, fires + x) for x, start in zip(own, season.start, strict=True)],
        capability=[[1, 0]] * crews,
        links=list(roads),
        lengths=list(roads.values()),
        may_be_empty=True,
        barred=[(crew, fires + x) for crew in range(crews) for x in bases if x != own[crew]],
        state={"base": own + 1, "rest_by": season.rest_by, "rest_left": season.rest_left},
        cost_weight=1,
        rule="open",
    )
    return instance.replace(steps_left=np.array(days, np.int32))


def missed_rests(season: Season, places: np.ndarray) -> int:
    """Counts the crews that did not rest in time. `places` are teams, `[days, crews]`."""
    missed = 0
    for crew, left in enumerate(season.rest_left):
        home = places[:, crew] == len(season.perimeter) + bases_of(season)[crew]
        starts = range(min(season.rest_by[crew], len(home)))
        missed += not (home[:left].all() or any(home[day : day + REST].all() for day in starts))
    return missed
