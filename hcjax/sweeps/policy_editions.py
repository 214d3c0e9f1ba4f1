"""Keeps each of a sweep's labels to one policy, though hcjax's own change between releases."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hcjax.core.errors import InputError
from hcjax.missions.mission_lookup import get_mission
from hcjax.networks.network_table import network_record
from hcjax.old_formats.sweeps import edition_of, ran_otherwise
from hcjax.policies.policy_lookup import find_policy
from hcjax.policies.policy_table import EDITION, record_of
from hcjax.sweeps.trials import TRAINED, Job, as_file

_MOST_LISTED = 8
_Trial = Mapping[str, Any]


def require_one_policy_a_label(
    folder: Path, job: Job, done: Sequence[_Trial], goes_on: bool
) -> None:
    """Raises if the `done` trials, with any that today's hcjax would add, mix two policies."""
    today = {"edition": EDITION, "settings": {}}
    trials = [*done, *[today] * goes_on]
    if all(edition_of(trial) == EDITION for trial in trials):
        return
    versions = {name: _version(job, name) for name in job.policies}
    if mixed := [name for name, version in versions.items() if len(set(map(version, trials))) > 1]:
        outdated = [
            f"{trial['number']:05d}.json"
            for trial in done
            if any(version(trial) != version(today) for version in versions.values())
        ]
        more = len(outdated) - _MOST_LISTED
        listed = ", ".join(outdated[:_MOST_LISTED]) + f" and {more:,} more" * (more > 0)
        raise InputError(
            f"{folder}: {', '.join(mixed)} decided differently in the hcjax that ran some of these "
            f"trials, so the table would mix two policies under one label. To run those again, "
            f"delete {listed} from trials/. Or choose another path, or pass --overwrite."
        )


def _version(job: Job, name: str) -> Callable[[_Trial], Hashable]:
    """Returns a function that is equal for two trials if this policy is the same in both."""
    design = job.network if name in TRAINED else name
    record, stored = record_of(name), None
    if name in job.files:
        with as_file(job.files[name]) as path:
            label, stored = find_policy(str(path), get_mission(job.mission))
        record = None if stored else record_of(label)
    changes = record.changed_in if record else ()
    if name in TRAINED and job.network:
        changes = network_record(job.network).changed_in
    return lambda trial: (
        sum(change <= edition_of(trial) for change in changes),
        ran_otherwise(trial, name, design, stored),
    )
