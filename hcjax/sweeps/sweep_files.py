"""Reads a sweep file, and checks every point, policy and dataset in it."""

import contextlib
import dataclasses
import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pydantic

from hcjax.core.errors import InputError, suggest
from hcjax.io import forms
from hcjax.io.documents import Document, Json, Place, peek, read_document
from hcjax.io.spellings import shown, to_key
from hcjax.io.user_code import is_import_path
from hcjax.missions.mission_lookup import get_mission
from hcjax.networks.network_table import NETWORKS
from hcjax.policies.policy_lookup import get_policy, is_function, locate
from hcjax.policies.policy_table import NAMES, record_of
from hcjax.scenarios.families import get_family
from hcjax.sweeps import sweep_forms
from hcjax.sweeps.search_space import Point, Range, Space, list_points
from hcjax.sweeps.trials import TRAINED, Job, Trial
from hcjax.training import datasets

_SECTIONS = ("fixed", "grid", "random")


@dataclasses.dataclass(frozen=True)
class Sweep:
    """A checked sweep.

    Attributes:
      job: What all its trials share.
      fixed: The settings that it gives one value.
      points: The values of the settings that vary, in the file's order.
      drawn: Those of them that are drawn at random.
      seeds: Each point runs once with each.
    """

    job: Job
    fixed: Point
    points: list[Point]
    drawn: tuple[str, ...]
    seeds: tuple[int, ...]

    @property
    def varied(self) -> list[str]:
        return list(self.points[0])

    def trials(self) -> list[Trial]:
        space = self.job.space()
        complete = [space.complete(self.fixed | point) for point in self.points]
        return [
            Trial(point * len(self.seeds) + repeat, point, seed, settings)
            for point, settings in enumerate(complete)
            for repeat, seed in enumerate(self.seeds)
        ]

    def describe(self) -> dict[str, Json]:
        """Returns what the results depend on. Files go by their content, so they may move."""
        job = self.job
        return {
            "mission": job.mission,
            "policies": job.policies,
            "policy_files": {name: hashlib.sha256(x).hexdigest() for name, x in job.files.items()},
            "count": job.count,
            "seeds": self.seeds,
            "network": job.network,
            **({"teacher": job.teacher} if job.teacher else {}),
            "data": [datasets.read_manifest(folder) for folder in job.data],
            "fixed": self.fixed,
            **({} if job.family == "default" else {"family": job.family}),
            "varied": {name: [point[name] for point in self.points] for name in self.varied},
        }


def read_sweep(
    path: Path, mission: str = "fire", flagged: Sequence[str] = (), own_network: str | None = None
) -> Sweep:
    """Returns the sweep in a file, or raises an InputError that lists all its mistakes.

    Args:
      path: The file.
      mission: Its name. This and the next two come from flags, which alone may cause an import.
      flagged: More policies, which follow the file's unless it lists them.
      own_network: A Flax module to train, or that some of the policies were trained with.
    """
    if own_network and not is_import_path(own_network):
        raise InputError("--network takes package.module:Class. Name one of ours in the file.")
    document = read_document(path)
    content, training = document.content, peek(document.content, "train")
    trains = isinstance(training, Mapping)
    network = sweep_forms.to_word(peek(training, "network"), NETWORKS)
    if trains and own_network and peek(training, "network") in (None, own_network):
        network = own_network
    # A wrong network is one mistake, not one for each training setting.
    space = Space(get_mission(mission), network or (next(iter(NETWORKS)) if trains else None))
    search_form, whole_form = sweep_forms.forms_for(space.mission, space.network)

    # Each part is checked even if another is wrong, so that one report holds everything.
    form: Any = forms.check_part(whole_form, content, document, ())
    search: Any = None
    if isinstance(content, Mapping):
        part = {key: x for key, x in content.items() if to_key(key) in search_form.model_fields}
        with contextlib.suppress(pydantic.ValidationError):
            search = search_form.model_validate(part)
    if search:
        with _blaming(document, ("family",)):
            get_family(search.family).defaults(space.settings)
            space = Space(space.mission, space.network, search.family)
    fixed, points, drawn = _read_search(search, space, document) if search else ({}, [], ())
    files = _read_policies(path.parent, space, document, flagged, own_network)
    data = _read_data(path.parent, space, document) if network else ()
    if form and form.train and (teacher := form.train.teacher):
        with _blaming(document, ("train", "teacher")):
            if not space.takes_teacher:
                raise InputError(f"{space.network} takes no teacher. Only a local network does")
            get_policy(teacher, mission=space.mission)
    document.mistakes.raise_if_any()

    for name in flagged:
        get_policy(name, mission=space.mission, network=own_network)
        if not record_of(name) and not is_function(name):
            files[name] = locate(name).read_bytes()
    policies = tuple(dict.fromkeys([*(form.policies or ()), *flagged]))
    if network and not TRAINED.keys() & policies:
        policies += ("trained",)
    job = Job(
        mission,
        policies,
        files,
        form.count,
        network,
        data,
        tuple(filter(is_function, flagged)),
        own_network,
        space.family,
        form.train and form.train.teacher,
    )
    return Sweep(job, fixed, points, drawn, tuple(form.seeds))


def _read_search(
    search: Any, space: Space, document: Document
) -> tuple[Point, list[Point], tuple[str, ...]]:
    before = len(document.mistakes)
    fixed, grid, random = _read_sections(search, space, document)
    if random and search.draws is None:
        document.complain(("random",), "needs `draws` beside it: the number of random points")
    if search.draws is not None and not random:
        document.complain(("draws",), "needs `random` beside it: the settings to draw")
    draws = search.draws or 1
    trials = math.prod(map(len, grid.values())) * draws * len(search.seeds)
    if trials > sweep_forms.MAX_TRIALS:
        document.complain(
            (), f"has {trials:,} trials, over the limit of {sweep_forms.MAX_TRIALS:,}. Split it"
        )
    if len(document.mistakes) > before:
        return fixed, [], ()
    drawn = {
        name: one.values or Range(one.low, one.high, one.scale == "log", space.is_whole(name))
        for name, one in random.items()
    }
    points = list_points(grid, drawn, draws, search.draw_seed)
    _check_points(fixed, points, space, document)
    return fixed, points, tuple(drawn)


def _read_sections(search: Any, space: Space, document: Document) -> list[dict[str, Any]]:
    """Returns each section's values by setting, in the file's order."""
    names = {to_key(name): name for name in space.settings | space.min_max_pairs}
    sections: list[dict[str, Any]] = []
    set_by: dict[str, str] = {}
    for section in _SECTIONS:
        checked = getattr(search, section)
        keys = list(map(to_key, peek(document.content, section))) if checked else []
        sections.append({names[key]: getattr(checked, key) for key in keys})
        for key in keys:
            parts = space.parts(names[key])
            if rival := next((set_by[part] for part in parts if part in set_by), None):
                document.complain((section, key), f"is also set by {rival}. Keep one")
            set_by |= dict.fromkeys(parts, f"{section}.{key}")
    return sections


def _check_points(fixed: Point, points: list[Point], space: Space, document: Document) -> None:
    """Reports each kind of impossible point once."""
    kinds: dict[str, list[str]] = {}
    for point in points:
        values = space.complete(fixed | point)
        try:
            space.distribution(values)
            space.training(values)
        except InputError as error:
            kinds.setdefault(re.sub(r"[-+.\de]*\d", "", str(error)), []).append(str(error))
    for errors in kinds.values():
        document.complain((), f"at {len(errors):,} of the {len(points):,} points: {errors[0]}")


def _read_policies(
    folder: Path, space: Space, document: Document, flagged: Sequence[str], network: str | None
) -> dict[str, bytes]:
    """Loads each policy once, and returns the content of those that are files."""
    listed, files = peek(document.content, "policies"), {}
    needs_some = not (space.network or flagged) and isinstance(document.content, Mapping)
    if needs_some and _is_absent(listed):
        document.complain(("policies",), "is missing. List some, as in [greedy, lookahead]")
    for index, name in _entries(listed, sweep_forms.to_policy):
        with _blaming(document, ("policies", index)):
            if name in TRAINED:
                if not space.network:
                    raise InputError(f"{name} needs `train`, which names the network to train")
                if space.plays and name != "trained":
                    raise InputError(f"{space.network} has no refined form. Write trained")
            elif name in flagged:
                continue
            elif record_of(name):
                get_policy(name, mission=space.mission)
            elif (path := _locate(folder, name)).exists():
                get_policy(path, mission=space.mission, network=network)
                files[name] = (path / "policy.npz" if path.is_dir() else path).read_bytes()
            elif is_import_path(name):
                raise InputError(f"a file never causes an import. Pass --policy={name} as well")
            else:
                raise InputError(
                    f"{shown(name)} is neither a policy nor a path from this file's folder. "
                    + suggest(name[:100], (*NAMES, *TRAINED))
                )
    return files


def _read_data(folder: Path, space: Space, document: Document) -> tuple[Path, ...]:
    listed, data = peek(peek(document.content, "train"), "data"), []
    if space.plays:
        if not _is_absent(listed):
            document.complain(("train", "data"), f"{space.network} plays episodes. Remove this")
        return ()
    if _is_absent(listed):
        document.complain(("train",), "needs `data`: a list of folders from `hcjax generate`")
    for index, name in _entries(listed, sweep_forms.to_path):
        with _blaming(document, ("train", "data", index)):
            data.append(_locate(folder, name))
            datasets.load_dataset(data[-1], "validation", mission=space.mission)
    return tuple(data)


def _is_absent(value: Json) -> bool:
    return value is None or (isinstance(value, str) and to_key(value) in ("", "null", "~", "none"))


def _locate(folder: Path, name: str) -> Path:
    return (folder / name.replace("\\", "/")).absolute()


def _entries(listed: Json, convert: Callable[[Json], str]) -> Iterator[tuple[int, str]]:
    """Yields the entries of a list that the form has not already refused."""
    for index, entry in enumerate(listed if isinstance(listed, list) else []):
        with contextlib.suppress(ValueError):
            yield index, convert(entry)


@contextlib.contextmanager
def _blaming(document: Document, place: Place) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        document.complain(place, str(error))
