"""The hand-set numbers of a negotiation. `docs/horizon.md` says how each is used."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class NegotiationConstants:
    """Stored policies decide by these defaults, so give other values to a new policy only."""

    # A move must gain this many rounding allowances of its destination's utility.
    least_gain: float = 4

    # Contention rises from 0 at this many links to 1 at so many more. Most offers then fail.
    calm_degree: float = 3
    contention_ramp: float = 4
    # So at full contention a team expects this share of its own offers to be refused,
    refusal_share: float = 0.85
    # and asks for this share of a move's gain, to keep the robot for a better place.
    markup: float = 0.4

    # Teams with the same many choices would all make offers to the best. Past this many choices,
    few_choices: float = 7
    # a random factor on each gain grows by a power for every so many more, up to a greatest power.
    choices_a_power: float = 2
    greatest_power: float = 4

    # Until so many rounds are left, a team refuses a robot if a better one may yet be offered,
    final_rounds: float = 3
    # unless more than this many neighbours have such a robot, which could then take long.
    most_awaited: float = 3
    # Gains within this share of each other are equal, so that rounding makes nobody wait.
    tie: float = 1e-4

    # Relays begin when so many rounds are left: after the direct moves, and in time to end.
    relay_round: int = 2
    # A sender counts on this share of a relay's gain, since the second move may be refused.
    relay_trust: float = 0.9

    # With more capabilities than this, one robot may take the place that best suits another, so
    # the rest are priced again after each is placed. With fewer, that seldom changes the order.
    few_capabilities: int = 2
