"""How good the policies are."""

from collections.abc import Mapping
from typing import Any

from experiments.manual.cells import named, percent, ratio, result, rounded, table
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE, DEFAULT_SEARCH
from hcjax.scenarios.families import FAMILIES

_RIVALS = {"gnn-horizon-zero": "Zero network", "lookahead": "`lookahead`"}


def which_policy() -> str:
    """Returns each policy's episode cost over `planner`'s."""
    families = result("episode_yardstick")["families"]

    def over_planner(policy: str) -> list[str]:
        if policy == "planner":
            return ["1", "1"]
        ratios = {name: x[policy]["over_planner"]["value"] for name, x in families.items()}
        worst = max(ratios, key=ratios.__getitem__)
        return [f"{sum(ratios.values()) / len(ratios):.3f}", f"{ratios[worst]:.2f}, in `{worst}`"]

    uses = {
        DEFAULT_SEARCH: "One computer sees everything. The default of `run` and `decide`",
        "planner": "You can wait a few times as long for the best plan",
        BEST_FOR_AN_EPISODE: "Teams decide for themselves, or there are over 128 of them",
    }
    rows = [[named(policy), use, *over_planner(policy)] for policy, use in uses.items()]
    return table(["Policy", "Use it when", "Mean of the families", "Worst family"], rows)


def headline() -> str:
    quality, (large,) = result("one_step_quality"), result("paper_runtime")["sizes"][-1:]
    small = result("paper_metrics")["metrics"]["gnn-paper, test"]["gain_share"]
    shares = small["value"], large["gain_share"]["gnn-paper"]["value"]
    rows = [["`gnn-paper`, the paper's network", *(f"{share:.0%}" for share in shares)]]
    for policy, words in {
        "greedy": "`greedy`",
        "greedy, then trading": "`greedy`, then exchanges of robots between teams",
        "gnn-refined": "`gnn-refined`, our one-step network",
    }.items():
        found = (quality[size]["metrics"][policy] for size in ("3 to 7 teams", "50 teams"))
        rows.append([words, *(f"{x['gain_share']['value']:.2%}" for x in found)])
    return table(["Policy", "Gain share, 3 to 7 teams", "Gain share, 50 teams"], rows)


def one_step_quality() -> str:
    found, rows = result("one_step_quality"), []
    for title in ("3 to 7 teams", "other units and ranges", "50 teams"):
        count = found[title]["instances"]
        for index, (policy, scores) in enumerate(found[title]["metrics"].items()):
            rows.append(
                [
                    "" if index else f"{title.capitalize()} ({count:,})",
                    named(policy),
                    percent(scores["exact_accuracy"]),
                    percent(scores["gain_share"], 3),
                    round(count * scores["worse_than_staying"]["value"]),
                ]
            )
    header = ["Instances", "Policy", "Exact accuracy", "Gain share", "Worse than staying"]
    return table(header, rows, found)


def episode_costs() -> str:
    found = result("episode_costs")
    rivals = _RIVALS | {"lookahead-tuned": "`lookahead-tuned`", "grape": "`grape`"}
    return _against(["Instances", "Episodes"], found["cases"], rivals, found)


def satellite_costs() -> str:
    found = result("episode_firms")
    cases = {f"{x[:5].upper()}, {x[5:]} teams": case for x, case in found["scenarios"].items()}
    return _against(["Fires", "Fleets"], cases, {x: named(x) for x in _RIVALS}, found)


def mission_costs() -> str:
    found = {f"`{name}`": result(f"episode_{name}") for name in ("rescue", "repairs")}
    cases = {name: one["cases"]["3 to 7 teams"] for name, one in found.items()}
    return _against(["Mission", "Episodes"], cases, _RIVALS, *found.values())


def _against(header: list[str], cases: Any, rivals: dict[str, str], *sources: Any) -> str:
    rows = [
        [
            name,
            f"{case['tested']['episodes']:,}",
            *(ratio(case[x]["tested_over_this"]) if x in case else "" for x in rivals),
        ]
        for name, case in cases.items()
    ]
    return table([*header, *rivals.values()], rows, *sources)


def family_costs() -> str:
    found, rows = result("episode_families"), []
    for name, case in found["families"].items():
        rows.append([named(name), named(case["best_simple"])])
        for one in (case["tested"], case["gnn-horizon-zero"]):
            rows[-1] += [ratio(one["over_best_simple"]), f"{one['worst_episode']:.2f}"]
    header = ["Family", "Best rule", "`gnn-horizon`", "Worst", "Zero network", "Worst"]
    return table(header, rows, found)


def horizon_parts() -> str:
    found, rows = result("horizon_parts"), []
    titles = {"retrained": "The shipped weights, replaced by a new training"}
    for part, cases in sorted(found["cost_rise"].items(), key=lambda entry: entry[0] in titles):
        fire = [x["value"] for case, x in cases.items() if case in FAMILIES] or [0]
        rows.append([titles.get(part, part), f"{sum(fire) / len(fire):z.1%}"])
        for sign in (1, -1):
            case, rise = max(cases.items(), key=lambda entry: sign * entry[1]["value"])
            rows[-1].append(f"{percent(rise, 1)} in `{case}`" * (sign * rise["value"] >= 5e-4))
    header = ["Switched off", "Mean over fire's families", "Greatest rise", "Greatest fall"]
    return table(header, rows, found)


def yardstick() -> str:
    found, rivals = result("episode_yardstick"), (BEST_FOR_AN_EPISODE, "lookahead-tuned", "simple")
    rows = [
        [
            named(name),
            ratio(family[DEFAULT_SEARCH]["over_planner"]),
            f"{family[DEFAULT_SEARCH]['worst']:.3f}",
            *(ratio(family[rival]["over_planner"]) for rival in rivals),
            f"{family['simple']['planners_worst']:.3f}",
        ]
        for name, family in found["families"].items()
    ]
    header = ["Family", named(DEFAULT_SEARCH), "Its worst", *map(named, rivals[:2])]
    return table([*header, "Best baseline", "`planner`'s worst ratio"], rows, found)


def default_worst_cases() -> str:
    found = result("default_worst_cases")
    drawn, worst = found["drawn"], found["worst"]
    row = [drawn["count"], f"{drawn['mean']:.3f}", f"{drawn['worst']:.3f}", drawn["above_1.01"]]
    header = ["Drawn", "Mean", "Worst", "Over 1.01", "Changed copies", "Worst with those"]
    return table(header, [[*row, worst["of"] - drawn["count"], f"{worst['ratio']:.3f}"]], found)


def small_crews() -> str:
    found = result("small_crews")
    proven = f"{found['proven']} of {found['seasons']}"
    rows = [
        [named(name), proven, f"{x['mean']:.4f}", f"{x['worst']:.4f}", x["missed_rests"]]
        for name, x in found["policies"].items()
    ]
    return table(["Policy", "Optima proven", "Mean", "Worst", "Missed rests"], rows, found)


def _over_plans(name: str) -> str:
    plans = result(name)["plans"]
    rows = [[named(k), f"{sum(x) / len(x):.3f}", f"{max(x):.3f}"] for k, x in plans.items()]
    return table(["Family", "Mean", "Worst"], rows)


def annealed_plans() -> str:
    return _over_plans("episode_yardstick")


def local_plans() -> str:
    return _over_plans("local_costs")


def local_costs() -> str:
    found, rivals = result("local_costs"), ("gnn-horizon", "lookahead-tuned", "planner")
    rows = [
        [named(one["family"]), one["teams"]]
        + [ratio(one["over"][x]) if x in one["over"] else "" for x in rivals]
        for one in found["cases"]
    ]
    return table(["Family", "Teams", *map(named, rivals)], rows, found)


def local_training() -> str:
    found = result("local_rescue"), result("local_training")
    cases = [case for one in found for case in one["cases"].values()]

    def entry(one: Mapping[str, Any] | None) -> str:
        if not one:
            return ""
        return f"{ratio(one['over'])} ({one['median']:.3f})"

    policies = dict.fromkeys(name for case in cases for name in list(case)[1:])
    rows = [[named(name), *(entry(case.get(name)) for case in cases)] for name in policies]
    return table(["Policy", "`rescue`", "Crews", "Quiet roads, by PPO"], rows, *found)


def crew_problem() -> str:
    def cost(number: float | None) -> str:
        return f"{number:,.0f}" if number and number > 0 else ""

    found, rows = result("crew_problem"), []
    for size in found["sizes"]:
        rows.append([size["fires"], size["crews"]])
        rows[-1] += [cost(size[name]) for name in ("published", "best", "bound")]
        for one in size["policies"].values():
            missed = one["missed_rests"]
            rows[-1].append(f"{missed} crews overdue" if missed else cost(one["cost"]))
    grid, policies = found["on_grid"], map(named, found["sizes"][0]["policies"])
    header = ["Fires", "Crews", "Published, on a grid", "Flow model", "Lower bound", *policies]
    return (
        f"{table(header, rows, found)}\n\nAs a check, the flow model was given the first row's "
        f"problem on the authors' grid. In {grid['seconds']:.0f} s it bounded the optimum "
        f"between {cost(grid['bound'])} and {cost(grid['best'])}."
    )


def loss_by_family() -> str:
    found = result("message_loss")
    rows = [
        [named(name), ratio(one["over_clean"]), *one["finished"]]
        for name, one in found["families"].items()
    ]
    return table(
        ["Family", "Cost over that with no loss", "Finished, with none", "With 20%"], rows, found
    )


def rule_cost() -> str:
    found, rows = result("rule_cost"), []
    for name, family in found["families"].items():
        ours, rival = family["gnn-horizon"], family["lookahead-tuned"]
        others = (
            ratio(ours[case]["over_hamilton"], 2) for case in ("k=0.25", "k=4", "spare", "open")
        )
        costs = (rounded(one["cost"]) for one in (rival["k=1"], rival["open"]))
        rows.append([named(name), rounded(ours["k=1"]["cost"]), *others, *costs])
    header = [
        "Family",
        "Cost under `hamilton`",
        "`altruism` 0.25",
        "`altruism` 4",
        "`spare`",
        "`open`",
    ]
    baseline = [f"`lookahead-tuned`'s cost under `{rule}`" for rule in ("hamilton", "open")]
    return table([*header, *baseline], rows, found)


def rule_cost_with_search() -> str:
    rows = [
        [
            named(name),
            rounded(family["planner"]["k=1"]["cost"]),
            *(ratio(family["planner"][case]["over_hamilton"], 2) for case in ("spare", "open")),
        ]
        for name, family in result("rule_cost")["families"].items()
    ]
    return table(["Family", "Cost under `hamilton`", "`spare`", "`open`"], rows)


def lenders_and_receivers() -> str:
    found, cases = result("rule_cost"), ("k=0.25", "k=1", "open")
    rows = [
        [
            named(name),
            *(
                rounded(x["gnn-horizon"][case][side])
                for case in cases
                for side in ("lost", "gained")
            ),
        ]
        for name, x in found["families"].items()
    ]
    rules = ("`altruism` 0.25", "`hamilton`", "`open`")
    return table(
        ["Family", *(f"{rule}: {side}" for rule in rules for side in ("lost", "gained"))], rows
    )


def message_loss() -> str:
    found = result("message_loss")
    rows = [
        [
            f"{points[0]['loss']:.0%}",
            *(ratio(one[key]) for one in points for key in ("over_clean", "over_lookahead")),
        ]
        for points in zip(*found["policies"].values(), strict=True)
        if points[0]["loss"] in (0, 0.1, 0.2, 0.4, 0.8)
    ]
    columns = [(f"`{x}`, over its cost with none", "Over `lookahead`") for x in found["policies"]]
    return table(["Messages lost", *sum(columns, ())], rows, found)
