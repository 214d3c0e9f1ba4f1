"""Times and memory."""

from experiments.manual.cells import named, result, rounded, table


def main_jobs() -> str:
    found = result("devices")
    rows = [[row["work"], f"{rounded(row['figure'])} {row['unit']}"] for row in found["rows"]]
    return table(["Work", "Figure"], rows, found)


def gpu_counts() -> str:
    found = result("gpu_counts")
    rows = [[name, *(f"{x:,}" for x in row.values())] for name, row in found["programs"].items()]
    return table(["Program", "Kernels", "MB touched", "Host loops", "Memory, MiB"], rows, found)


def episode_speed() -> str:
    row = (found := result("speed"))["episodes"]
    rows = [
        [
            "`greedy` in Numba" if side == "numba" else named(side),
            *(
                cell
                for clock in ("cpu", "wall")
                for cell in (
                    f"{rounded(row[f'{side} {clock}_microseconds'])} µs",
                    f"{row.get(f'{side} {clock}_over_numba', 1):.1f}",
                )
            ),
            f"{row[f'{side} compile_seconds']:.0f} s",
        ]
        for side in ("numba", "greedy", "gnn-horizon")
    ]
    header = ["An episode of", "CPU time", "Over Numba's", "Time on all cores", "Over Numba's"]
    return table([*header, "Compiling"], rows, found)


def releases() -> str:
    found = result("releases")
    times = "cpu_microseconds", "other_cpu_microseconds"
    rows = [
        [named(name), *(f"{rounded(row[key])} µs" for key in times), f"{row['ratio']:.2f}"]
        for name, row in ((name, found[name]) for name in ("greedy", "gnn-horizon"))
    ]
    header = ["An episode of", f"CPU time on JAX {found['jax']}", f"On {found['other_jax']}"]
    return table([*header, "Ratio"], rows, found)


def episode_limits() -> str:
    found = result("episode_limits")
    rows = [
        [steps, f"{row['longest']:.0f}", f"{row['peak_memory_gib']:.2f} GiB"]
        for steps, row in ((steps, found[f"limit {steps}"]) for steps in ("50", "5,000"))
    ]
    return table(["`max_steps`", "Steps in the longest episode", "Peak memory"], rows, found)


def wider_world_speed() -> str:
    found = result("wider_world")
    rows = [
        [f"{named(name)}, 7 teams, for {steps}", f"{x:.1f} times that with no feature", ""]
        for name in ("greedy", "gnn-horizon")
        for steps, x in found[f"world {name}"].items()
        if steps.endswith("steps")
    ]
    for teams in ("1,000", "10,000"):
        time, memory = found[f"world {teams}"].values()
        each = f"{rounded(time)} µs a robot and step"
        rows.append([f"`gnn-horizon`, {teams} teams", each, f"{memory:.2f} GiB"])
    return table(["With every feature", "Time", "Peak memory"], rows, found)


def planner_speed() -> str:
    found = result("planner_effort")
    usual = [row for row in found["families"]["default"] if row["effort"] == 1]
    rows = [
        [
            *(row["teams"], f"{rounded(row['cpu_seconds'])} s", rounded(row["time_over_rival"])),
            *(f"{row['cost_over_rival']['value']:.3f}", f"{row['peak_memory_gib']:.1f} GiB"),
        ]
        for row in (*usual, *found["large"])
    ]
    header = ["Teams", "CPU time", "Over `gnn-horizon`'s", "Cost over its", "Peak memory so far"]
    return table(header, rows, found)


def one_launch() -> str:
    row = (found := result("speed"))["one_launch"]
    rows = [
        [
            words,
            f"{row['instances_in_a_launch']:,}",
            f"{rounded(row[f'{policy} microseconds'])} µs",
            f"{row[f'{policy} agreeing_with_a_cpu']:.1%}",
        ]
        for policy, words in {
            "exact": "Labels",
            "greedy": "`greedy` episodes",
            "gnn-horizon": "`gnn-horizon` episodes",
        }.items()
    ]
    return table(["Work", "Instances in a launch", "Time for each", "Same answers"], rows, found)


def start_up() -> str:
    row = (found := result("speed"))["start_up"]
    rows = [
        [
            f"`hcjax {command} example:ridge`",
            *(f"{row[f'{command} {which}_over_jax']:.1f}" for which in ("first", "again")),
            f"{row['jax_seconds']:.1f} s",
        ]
        for command in ("run", "decide")
    ]
    return table(["Command", "The first time", "Again", "Starting JAX"], rows, found)


def coverage_speed() -> str:
    row = (found := result("speed"))["coverage"]
    rows = [
        [
            name,
            f"{rounded(row[f'{key}microseconds'])} µs",
            f"{row[f'{key}cost_over_best_of_30'] - 1:.1%}",
        ]
        for name, key in {"hcjax, on all cores": "", "`KMeans`, on one": "baseline_"}.items()
    ]
    return table(["Method", "Time for a table", "Cost above the best of 30 starts"], rows, found)


def training_speed() -> str:
    row = (found := result("speed"))["training_rate"]
    rows = [
        [
            named(network),
            f"{row[f'{network} step_milliseconds']:.0f} ms",
            f"{row[f'{network} share']:.0%} of {row['matmul_gflops']:.0f} GFLOP/s",
            f"{row[f'{network} compile_seconds']:.0f} s",
        ]
        for network in ("gnn-paper", "gnn")
    ]
    return table(["Network", "Step of 128 instances", "Share", "Compiling"], rows, found)


def training_times() -> str:
    rows = (found := result("training"))["rows"]
    return table(
        ["Work", "Figure"], ([x["work"], f"{x['figure']:,.0f} {x['unit']}"] for x in rows), found
    )


def ppo_rate() -> str:
    found = result("ppo_rate")
    rows = [
        [
            *(row["work"], f"{row['weights']:,}", f"{row['epochs']:.1f}"),
            *(rounded(one["steps_a_second"], 2) for one in (row, row["rival"])),
            f"{row['ratio']:.2f}",
        ]
        for row in found["rows"]
    ]
    return table(["PPO of", "Weights", "Epochs", "Steps a second", "IPPO's", "Ratio"], rows, found)


def exact_speed() -> str:
    found = result("exact")
    labels, proofs = found["labels"], found["proofs"]
    rows = [
        [
            f"{labels['instances']:,} of 3 to 7 teams",
            f"{labels['proven']:,}",
            f"{rounded(labels['exact_per_second'])} a second",
            f"{labels['speedup_by_cpu_time']:.0f} times the CPU time",
        ],
        [
            f"{proofs['instances']} of {proofs['teams']} teams",
            proofs["proven"],
            f"Median {proofs['median_seconds']:.2f} s, at most {proofs['most_seconds']:.1f} s",
            f"{proofs['speedup']:.0f} times the median. It proved {proofs['plain_proven']} "
            f"within {proofs['plain_time_limit']:.0f} s",
        ],
    ]
    return table(["Instances", "Proven", "`exact`", "The plain HiGHS model"], rows, found)


def exact_gaps() -> str:
    found = result("exact")
    cases = {"gaps": "As they come", "free_travel": "With free travel", "whole": "With `--whole`"}
    form = "{time_limit} s;{proven} of {instances};{most_gap:.3%};{most_seconds:.0f} s"
    rows = [
        [words, *form.format(**found[key]).split(";"), f"{found[key]['peak_memory_gib']:.1f} GiB"]
        for key, words in cases.items()
    ]
    header = ["200 teams", "Time limit", "Proven", "Largest gap", "Longest", "Peak memory"]
    return table(header, rows, found)


def public_benchmark() -> str:
    found, rows = result("public_benchmark"), []
    rivals = [key for key in next(iter(found["instances"].values())) if key.endswith(" over exact")]
    for name, row in found["instances"].items():
        theirs = row["published"]
        gap = "proven" if row["proven"] else f"{row['gap']:.0e}"
        seconds = theirs["seconds_to_prove"]
        rows.append(
            [
                name.removeprefix("wta_"),
                f"{row['cost']:.6f}",
                gap,
                f"{row['seconds']:.0f}",
                f"{row['peak_memory_gib']:.1f}",
                f"{theirs['lower']:.6f} to {theirs['upper']:.6f}",
                rounded(seconds) if seconds else "open",
                *(f"{row[key]:.3f}" if key in row else "" for key in rivals),
            ]
        )
    header = ["Instance", "Cost", "Gap", "Seconds", "GiB", "Published bounds", "Published seconds"]
    return table([*header, *(f"`{key.split()[0]}`, over our cost" for key in rivals)], rows, found)


def scale() -> str:
    found = result("scale")
    a_robot, slots = "{microseconds_a_robot:.0f} µs a robot", "{milliseconds:.0f} ms"
    jobs = {
        "teams 1,000": ("Sample and decide 1,000 teams", a_robot),
        "teams 10,000": ("Sample and decide 10,000 teams", a_robot),
        "hub none": ("Decide 2,000 teams", slots),
        "hub of 1,000": ("Decide 2,000 teams, one of which has 1,000 links", slots),
        "episodes 100,000": ("100,000 `greedy` episodes of 3 teams", ""),
        "episodes 1,000,000": ("1,000,000 such episodes", ""),
        "labels 60,000": ("Generate 60,000 labelled instances", ""),
    }
    rows = [
        [words, form.format(**found[key]), f"{found[key]['peak_memory_gib']:.2f} GiB"]
        for key, (words, form) in jobs.items()
    ]
    return table(["Job", "Time", "Peak memory"], rows, found)


def interfaces() -> str:
    found = result("interfaces")
    referee, vector = found["referee"], found["vector_environment"]
    rows = [
        [
            "A `greedy` episode of 7 teams, in CPU time",
            f"{referee['cpu_microseconds_with']:.0f} µs with the referee",
            f"{referee['cpu_microseconds_without']:.0f} µs without",
            f"{referee['added_share']:+.1%}",
        ],
        [
            f"A step of {vector['environments']:,} environments, with restarts",
            f"{vector['native_ms']:.0f} ms",
            f"{rounded(vector['sync_ms'])} ms in Gymnasium's `SyncVectorEnv`",
            f"{vector['speedup']:.0f} times as fast",
        ],
    ]
    return table(["Work", "hcjax", "Beside", "Difference"], rows, found)


def live_speed() -> str:
    found = result("live")
    rows = [
        [
            *(f"{named(row['family'])}, {row['teams']} teams", named(row["policy"])),
            *(f"{row[key]:.2f} ms" for key in ("jitted_ms", "decide_ms")),
            f"{row['ratio']:.1f}",
        ]
        for row in found["rows"]
    ]
    return table(["Family", "Policy", "The policy alone", "`decide`", "Ratio"], rows, found)


def reading_speed() -> str:
    found = result("reading_speed")
    rows = [
        [
            f"{'Refusing ' * row['refused']}{row['size']:,} {row['input']}",
            row["suffix"].rpartition(".")[2].upper(),
            f"{row['cpu_seconds']:.1f}",
            f"{row['times_a_tenth']:.1f}" if "times_a_tenth" in row else "",
            f"{row['peak_gib']:.2f}",
        ]
        for row in found["rows"]
    ]
    return table(
        ["Input", "Form", "CPU seconds", "Over a tenth of the size", "Peak GiB"], rows, found
    )
