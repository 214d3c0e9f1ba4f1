"""Tells apart the policies behind the trials that earlier releases recorded."""

from collections.abc import Mapping
from typing import Any

from hcjax.old_formats.policies import is_retired
from hcjax.policies.policy_files import StoredPolicy


def edition_of(trial: Mapping[str, Any]) -> int:
    """The first two releases did not record theirs. Only the second counted refused moves."""
    if "edition" in trial:
        return trial["edition"]
    return 2 if any("refused" in scores for scores in trial["scores"].values()) else 1


def ran_otherwise(
    trial: Mapping[str, Any], label: str, design: str | None, stored: StoredPolicy | None
) -> bool:
    """Says whether a trial ran a policy unlike today's, in a way that no `changed_in` records.

    Args:
      trial: Its record.
      label: The policy's name in the sweep.
      design: That name, or for a policy that the trial trained, its network's.
      stored: What its file holds, if it is a trained policy's file.
    """
    edition = edition_of(trial)
    if stored:
        # The second release alone ran these otherwise than the first.
        refined = stored.format == 1 and stored.trading_rounds > 0
        return edition == 2 and (refined or is_retired(stored.network, stored.format))
    # Before edition 4 these did not wait for lost answers, and before 2 refinement made no offers.
    lossy = design in ("gnn-horizon", "gnn-horizon-zero") and trial["settings"].get("message_loss")
    return (edition < 4 and bool(lossy)) or (edition < 2 and label == "trained-refined")
