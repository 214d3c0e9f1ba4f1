"""Robots, and teams as processes."""

from experiments.manual.cells import named, result, rounded, span, table
from hcjax.deploy.time_budget import set_up_allowance


def lab_runs() -> str:
    found = result("labs")
    rows = [
        [
            row["lab"].capitalize(),
            row["robots"],
            f"{row['finished']} of {row['runs']}",
            f"{row['transfers'] - row['timeouts']} of {row['transfers']}",
            row["collision"] + row["boundary"],
            f"{row['least_gap_mm']:.0f} mm",
            span([row["least_seconds"], row["most_seconds"]]),
        ]
        for row in found["rows"]
    ]
    header = ["Lab", "Robots", "Runs finished", "Transfers that arrived"]
    return table([*header, "Collisions and walls crossed", "Least gap", "Seconds"], rows, found)


def robotarium_runs() -> str:
    sources, rows = [result("robotarium_v2"), result("robotarium")], []
    for found in sources:
        for policy, ideal in found["burnt_in_the_library"].items():
            runs = [run for run in found["runs"] if run["policy"] == policy]
            sent, late = (sum(run[key] for run in runs) for key in ("transfers", "timeouts"))
            rows.append(
                [
                    found["rps"],
                    named(policy),
                    len(runs),
                    ", ".join(sorted({run["outcome"] for run in runs})),
                    span(run["seconds"] for run in runs),
                    f"{sent - late} of {sent}",
                    sum(sum(run["errors"].values()) for run in runs),
                    rounded(max(run["burnt"] for run in runs), 4),
                    rounded(ideal, 4),
                ]
            )
    header = ["`rps`", "Policy", "Starts", "Outcome", "Seconds", "Transfers that arrived", "Errors"]
    return table([*header, "Most burnt", "Burnt with ideal sensors"], rows, *sources)


def robotarium_set_up() -> str:
    found = result("robotarium_v2")
    rows = [
        [robots, len(seconds), span(seconds), set_up_allowance(int(robots))]
        for robots, seconds in found["set_up_seconds"].items()
    ]
    return table(["Robots", "Starts", "Seconds of set-up", "A bundle allows"], rows, found)


def deployed_decisions() -> str:
    found = result("deployment")
    rows = [
        [
            named(row["policy"]),
            row["route"].capitalize(),
            f"{row['same_decisions']:,} of {found['instances']:,}",
            *(f"{rounded(row[key], 2)} ms" for key in ("median_ms", "p99_ms")),
        ]
        for row in found["rows"]
    ]
    header = ["Policy", "Route", "Same as the library", "Median", "99th percentile"]
    return table(header, rows, found)


def team_traffic() -> str:
    found = result("teams")
    rows = [
        [
            named(policy),
            *(f"{row[key]:,.0f}" for key in ("teams", "links", "messages_a_link", "bytes_a_link")),
        ]
        for policy in ("gnn-horizon", "gnn-paper")
        for row in found[policy]["traffic"]
    ]
    return table(["Policy", "Teams", "Links", "Messages a link", "Bytes a link"], rows, found)


def team_processes() -> str:
    found, policies = result("teams"), ("gnn-horizon", "gnn-paper")
    lines = {
        "Episodes with the batched engine's moves": "{episodes_with_the_same_moves} of {episodes}",
        "Decisions in them": "{decisions:,}",
        "Messages missed, moves refused": "{missed}, {refused}",
        "The system that is timed": "{teams} teams, {links} links",
        "A decision over Zenoh, median": "{decision_ms_median:.0f} ms",
        "The longest": "{decision_ms_longest:.0f} ms",
        "The same decision in one process": "{one_process_ms_median:.1f} ms",
        "Peak memory of a team, median": "{peak_mib_median:.0f} MiB",
        "The largest": "{peak_mib_largest:.0f} MiB",
    }
    rows = [
        [words, *(form.format(**found[policy]["over_zenoh"]) for policy in policies)]
        for words, form in lines.items()
    ]
    return table(["", *map(named, policies)], rows, found)
