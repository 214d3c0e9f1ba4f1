"""Prices for robots from the relaxation in which they may be split.

Each team names a price for power and one for count, each robot takes its best offer, and each team
buys its best load. Softened by log-sum-exp, that Lagrangian dual is smooth, and L-BFGS solves it.
That is quick where many robots are nearly alike, which is where column generation is slowest.
"""

import numpy as np

from hcjax.solvers.exact.proof import Proof

# The softness of a choice, as shares of a team's mean cost, in turn.
_TEMPERATURES = (0.05, 0.01, 0.002)
_ITERATIONS = 150


def smooth_prices(proof: Proof) -> np.ndarray:
    """Returns a price for each group of robots, `[groups]`. Any prices give a valid bound."""
    from scipy.optimize import minimize

    fleet, teams = proof.fleet, len(proof.amount)
    unit, power_unit = proof.cost / teams, proof.power.max() or 1.0
    team, count = proof.reachable_counts()
    amount, rate = proof.amount[team, count] / unit, proof.rate[team, count] * power_unit
    least, most = proof.least[1] / power_unit, proof.most[1] / power_unit
    power, travel = proof.power / power_unit, fleet.travel / unit
    log_slope, slow = np.log(amount * rate + 1e-300), np.maximum(rate, 1e-300)

    def offers(prices: np.ndarray) -> np.ndarray:
        return prices[fleet.team] * power + prices[teams + fleet.team] * proof.count - travel

    def smoothed_dual(prices: np.ndarray, temperature: float) -> tuple[float, np.ndarray]:
        best_offer, share = _soft_max(offers(prices), fleet.group, temperature)
        wanted = (log_slope - np.log(prices[team] + 1e-300)) / slow
        bought = np.clip(wanted, least[team], most[team])
        loads = bought - least[team], count - proof.least[0][team]
        bill = prices[team] * loads[0] + prices[teams + team] * loads[1]
        profit, choice = _soft_max(-amount * np.exp(-rate * bought) - bill, team, temperature)
        flow = share * fleet.size[fleet.group]
        excess = [
            np.bincount(fleet.team, flow * brought, teams) - np.bincount(team, choice * load, teams)
            for brought, load in zip((power, proof.count), loads, strict=True)
        ]
        return best_offer @ fleet.size + profit.sum(), np.concatenate(excess)

    now, held = proof.load(proof.flow)
    slope = proof.team_cost(np.arange(teams), now, held) * proof.rate[np.arange(teams), now]
    prices = np.concatenate([slope * power_unit / unit, np.zeros(teams)])
    limits = [(0, None)] * teams + [(None, None)] * teams
    for temperature in _TEMPERATURES:
        if proof.seconds_left:
            options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS}
            prices = minimize(
                smoothed_dual,
                prices,
                args=(temperature,),
                method="L-BFGS-B",
                jac=True,
                bounds=limits,
                options=options,
            ).x
    return unit * np.maximum.reduceat(offers(prices), _starts(fleet.group))


def _starts(owner: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(owner, prepend=-1))


def _soft_max(
    score: np.ndarray, owner: np.ndarray, temperature: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each owner's log-sum-exp, and each entry's softmax. `owner` rises, with no gap."""
    starts = _starts(owner)
    top = np.maximum.reduceat(score, starts)
    weight = np.exp(np.maximum((score - top[owner]) / temperature, -50))
    total = np.add.reduceat(weight, starts)
    return top + temperature * np.log(total), weight / total[owner]
