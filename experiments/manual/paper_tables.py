"""The paper's tables, with its own figures beside ours."""

import statistics

from experiments.manual.cells import named, percent, result, table

# From the paper's tables III and IV.
_METRICS = {
    "exact_accuracy": ("Exact accuracy", "88.94% ± 0.08"),
    "move_or_stay_accuracy": ("Move-or-stay accuracy", "91.33% ± 0.08"),
    "top3_accuracy": ("Top-3 accuracy", "99.51% ± 0.03"),
    "move_target_accuracy": ("Move-target accuracy", "63.29% ± 1.30"),
    "move_precision": ("Move precision", ""),
    "move_recall": ("Move recall", ""),
    "loss": ("Loss", "0.2361 ± 0.0013"),
    "gain_share": ("Gain share", ""),
}
_OPTIMISER_MS = {3: "25", 4: "30", 5: "390", 6: "11,800", 7: "timed out"}
_NETWORK_MS = {3: 12, 4: 6, 5: 5, 6: 34, 7: 50, 8: 75, 9: 204, 10: 219, 15: 326, 25: 697}
_NETWORK_MS |= {35: 2335, 40: 2001, 45: 2425, 50: 2767}


def paper_seeds() -> str:
    found, staying, rows = (
        result("paper_seeds"),
        result("paper_metrics")["metrics"]["stay, test"],
        [],
    )
    for key, (words, theirs) in _METRICS.items():
        values, form = found["by_seed"][key], ".4f" if key == "loss" else ".2%"
        mean, spread = statistics.mean(values), statistics.stdev(values)
        ours = f"{mean:{form}} ± {spread:{form}}".removesuffix("%")
        rivals = (one[key]["value"] for one in (found["greedy"], staying))
        ends = f"{min(values):{form}} to {max(values):{form}}"
        rows.append(
            [words, theirs, ours, ends, *("" if x is None else f"{x:{form}}" for x in rivals)]
        )
    header = [
        "Metric",
        "The paper, on its instances",
        "`gnn-paper`",
        "Its range",
        "`greedy`",
        "`stay`",
    ]
    return table(header, rows, found)


def paper_episodes() -> str:
    found = result("paper_episodes")
    rows = [
        [x["teams"], named(x["policy"]), x["outcome"], x["steps"], f"{x['episode_cost']:,.0f}"]
        for x in found["episodes"]
    ]
    return table(["Teams", "Policy", "Outcome", "Steps", "Episode cost"], rows, found)


def paper_runtime() -> str:
    found = result("paper_runtime")
    rows = [
        [
            size["teams"],
            _OPTIMISER_MS.get(size["teams"], ""),
            f"{_NETWORK_MS[size['teams']]:,}",
            *(f"{time:.1f}" for time in size["milliseconds"].values()),
            *(percent(share) for share in size["gain_share"].values()),
        ]
        for size in found["sizes"]
    ]
    first = found["sizes"][0]
    ours = [*map(named, first["milliseconds"]), *(f"Gain, `{x}`" for x in first["gain_share"])]
    return table(["Teams", "Paper's optimiser", "Paper's GNN", *ours], rows, found)
