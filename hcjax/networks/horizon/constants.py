"""Every hand-set number of `gnn-horizon`. `docs/horizon.md` gives the equations that use them."""

import dataclasses

from hcjax.teams.negotiation_constants import NegotiationConstants


@dataclasses.dataclass(frozen=True)
class Constants(NegotiationConstants):
    """The negotiation's numbers and the valuation's. Stored weights were trained with these."""

    # Sensitivities.
    forecast_steps: float = 4  # Loads seldom stay fixed for longer, so forecasts look this far.
    rarity_scale: float = 2  # Sizes the risk of an event, which peaks where one is expected.
    harvest_share: float = 0.5  # A gain is a harvest if less of it is left once the robots go.

    # Closeness: a neighbour counts for half...
    close_trips: float = 4  # ...if the work at both ends is worth only so many trips,
    close_delay: float = 4  # ...or if its robots would take so many steps to come.

    # The forecast's weights.
    carry_over: float = 1.3  # On this step's value, since later robots face what it leaves.
    near_steps: float = 1  # Steps after the next for which the load is taken to stay.
    harvest_steps: float = 17  # The same for a harvest, where what is left can be had later.
    near_isolated: float = 0.5  # The share of the short term that an isolated team drops.
    far_isolated: float = 0.7  # The weight of the long term for it, as no later help will come.
    far_floor: float = 0.003  # That weight for any team, so that no small task is left for ever.
    far_delayed_steps: float = 20  # Where only delay isolates a team, help comes in about so many.
    growth_weight: float = 4  # Work that grows by a share in a step counts as this much more...
    most_growth: float = 0.3  # ...up to this share, since growth soon stops.
    unknown_decay: float = 0.5  # The decay ratio that a team assumes until it hears from others.

    # Isolation: each of these makes later help less likely. A total of 1 halves its weight.
    trip_isolation: float = 0.25  # For the cost of a trip over the team's scale, before squaring.
    delay_isolation: float = 1  # For each step that a trip takes.
    cut_off_isolation: float = 1e6  # As such a cost, if no neighbour has work to let robots in.
    unsupplied_isolation: float = 0.05  # If a capability is not within two links of work.
    most_trip_cost: float = 1e6  # Caps that cost, since a team with no work has a scale of 0.

    # Reserves, which keep robots where the forecast alone would release them.
    joint_reserve: float = 1  # A team that lacks two things needed together can be sent neither.
    sole_reserve: float = 0.4  # For events nearby that this team alone has the robots for.
    unguarded_reserve: float = 0.02  # For each step left, as robots cannot cross idle teams later.
    guard_share: float = 0.2  # Each other team in reach of an event leaves this share of its risk.
    half_reserve: float = 0.5  # Typical robots that earn half of a reserve, so one earns most.
    endgame_steps: float = 4  # Reserves and corrections fade over the episode's last steps.

    # Robots that arrive late.
    load_haste: float = 0.6  # A step's delay cuts a load by this much of the work that it missed,
    least_load_haste: float = 0.05  # and by this much even where the work hardly decays.
    gain_patience: float = 6  # The delay at which half of a gain counts.

    # The network's corrections. These set how far an output of 1 moves each term.
    largest_output: float = 3  # Bounds every correction, whatever the input.
    gain_price: float = 0.3  # A price, in the neighbours' marginal gains.
    unfinished_price: float = 0.3  # The cost of leaving work, likewise.
    shortage_reserve: float = 0.5  # A reserve, in the losses that a shortage would cause.
    joint_reserve_range: float = 2  # The logarithm of a factor on the joint reserve.
    event_reserve_range: float = 1.5  # Likewise on the reserve for events.
    # Where work ends within a step the forecast is exact, so corrections fade in over this ramp.
    least_lasting: float = 0.1
    lasting_ramp: float = 0.2
    # A price fits one robot, and overrates each of many. It fades out between this and twice this.
    plenty_of_robots: float = 1.8

    # The network's features. Each of these is a typical size, which maps to the middle.
    typical_neighbours: float = 3
    typical_supply: float = 3
    typical_delay: float = 2
    typical_in_transit: float = 2
    typical_steps_left: float = 20
    typical_gain: float = 0.5
    largest_ratio: float = 50  # Ratios are clipped to this and its inverse,
    log_ratio_span: float = 8  # and their logarithms divided by this, to span about 1.
    largest_feature: float = 1.5  # Features are clipped to this,
    feature_span: float = 4  # and 0 to 1 is stretched to this span around 0, to suit `tanh`.
