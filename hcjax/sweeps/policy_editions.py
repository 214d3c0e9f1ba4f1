"""Keeps each of a sweep's labels to one policy, though hcjax's own change between releases."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hcjax.core.errors import InputError
from hcjax.missions.mission_lookup import get_mission
from hcjax.networks.network_table import network_record
from hcjax.policies.policy_lookup import find_policy
from hcjax.policies.policy_table import EDITION, record_of
from hcjax.sweeps.trials import TRAINED, Job, as_file

_MOST_LISTED = 8


def require_one_policy_a_label(
    folder: Path, job: Job, done: Sequence[Mapping[str, Any]], goes_on: bool
) -> None:
    """Raises if the `done` trials, with any that today's hcjax would add, mix two policies."""
    editions = {record["number"]: (_edition(record), _gave_up(record)) for record in done}
    today = EDITION, False
    seen = {*editions.values(), *([today] if goes_on else [])}
    if len(seen) < 2:
        return
    versions = {name: _version(job, name) for name in job.policies}
    if mixed := [name for name, version in versions.items() if len(set(map(version, seen))) > 1]:
        outdated = [
            f"{number:05d}.json"
            for number, edition in editions.items()
            if any(version(edition) != version(today) for version in versions.values())
        ]
        more = len(outdated) - _MOST_LISTED
        listed = ", ".join(outdated[:_MOST_LISTED]) + f" and {more:,} more" * (more > 0)
        raise InputError(
            f"{folder}: {', '.join(mixed)} decided differently in the hcjax that ran some of these "
            f"trials, so the table would mix two policies under one label. To run those again, "
            f"delete {listed} from trials/. Or choose another path, or pass --overwrite."
        )


def _edition(record: Mapping[str, Any]) -> int:
    """The first two releases did not record theirs. Only the second counted refused moves."""
    counts_refusals = any("refused" in scores for scores in record["scores"].values())
    return record.get("edition", 2 if counts_refusals else 1)


def _gave_up(record: Mapping[str, Any]) -> bool:
    """Says whether a trial lost messages before gnn-horizon waited for unheard neighbours."""
    return _edition(record) < 4 and bool(record["settings"].get("message_loss"))


def _version(job: Job, name: str) -> Callable[[tuple[int, bool]], Any]:
    """Is `_version_by_edition`, for pairs of an edition and `_gave_up`."""
    by_edition = _version_by_edition(job, name)
    design = job.network if name in TRAINED else name
    waits = design in ("gnn-horizon", "gnn-horizon-zero")
    return lambda trial: (by_edition(trial[0]), waits and trial[1])


def _version_by_edition(job: Job, name: str) -> Callable[[int], int]:
    """Returns a function that is equal at two editions if this policy is the same in both."""
    changes: tuple[int, ...] = ()
    if name in job.files:
        with as_file(job.files[name]) as path:
            label, stored = find_policy(str(path), get_mission(job.mission))
        if stored is None and (record := record_of(label)):
            changes = record.changed_in
        elif stored and (stored.is_first_horizon or (stored.format == 1 and stored.trading_rounds)):
            # The second release alone ran these otherwise than the first.
            return lambda edition: edition == 2
    elif record := record_of(name):
        changes = record.changed_in
    elif name in TRAINED and job.network:
        # The second release added offers to refinement.
        changes = network_record(job.network).changed_in + (2,) * (name == "trained-refined")
    return lambda edition: sum(change <= edition for change in changes)
