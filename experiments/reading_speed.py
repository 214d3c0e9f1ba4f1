"""How reading time grows with a file's size, and what it costs to refuse a file over a limit.

python -m experiments.reading_speed --out=data/results/reading_speed.json
"""

import json
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from experiments import harness
from hcjax.core.errors import InputError
from hcjax.io.decoding import MAX_FILE_BYTES
from hcjax.io.terminal import format_table
from hcjax.missions.fire.firms.detections import Filters, read_detections
from hcjax.missions.fire.firms.fire_clusters import strongest_fires
from hcjax.scenarios.scenario_files import load_scenarios
from hcjax.scenarios.table_import import import_tables


def scenario_text(teams: int, fire: Any = None) -> str:
    """Returns JSON, which is YAML too: a chain of teams, with three robots each."""
    fire = fire or {"hotspots": [{"offset": [0.1, 0.2], "radius": 0.2, "mass": 9}]}
    kinds = ("sensor", "firefighter", "firefighter")
    return json.dumps(
        {
            "teams": [{"name": f"t{k}", "position": [k, 0], "fire": fire} for k in range(teams)],
            "links": [[f"t{k - 1}", f"t{k}"] for k in range(1, teams)],
            "robots": [
                {"name": f"r{k}", "kind": kinds[k % 3], "team": f"t{k // 3}"}
                for k in range(3 * teams)
            ],
        }
    )


def grid_text(teams: int) -> str:
    return scenario_text(teams, {"grid": [[12.345] * 16] * 16})


def firms_text(rows: int) -> str:
    places = np.random.default_rng(0).uniform(0, 40, (rows, 2))
    lines = (f"{north:.5f},{east:.5f},0.4,0.5,2025-03-25,n,3.93\n" for north, east in places)
    return "latitude,longitude,scan,track,acq_date,confidence,frp\n" + "".join(lines)


def teams_table(teams: int) -> str:
    rows = (f"t{k},{40 + k % 100 / 50},{k // 100 / 50},{k % 30}\n" for k in range(teams))
    return "name,lat,lon,fire\n" + "".join(rows)


def alias_text(levels: int) -> str:
    lines = (f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(levels))
    return "a0: &a0 [1]\n" + "\n".join(lines)


def wide_grid_text(side: int) -> str:
    return scenario_text(1, {"grid": [[1] * side] * side})


def blank_text(length: int) -> str:
    return " " * length


def nested_text(depth: int) -> str:
    return "[" * depth


_READ = [
    ("teams with hotspots", ".json", scenario_text, 2000),
    ("teams with hotspots", ".yaml", scenario_text, 2000),
    ("teams with 16 x 16 grids", ".json", grid_text, 2000),
    ("teams with 16 x 16 grids", ".yaml", grid_text, 1000),
    ("teams in three tables", ".tables.csv", teams_table, 2000),
    ("FIRMS rows", ".csv", firms_text, 30_000),
]
_REFUSED = [
    ("levels of aliases", ".yaml", alias_text, 20),
    ("levels of nesting", ".yaml", nested_text, 1_000_000),
    ("cells a side", ".yaml", wide_grid_text, 3000),
    ("bytes", ".json", blank_text, MAX_FILE_BYTES + 1),
    ("teams", ".json", scenario_text, 100_001),
    ("teams", ".yaml", scenario_text, 100_001),
]


def _write(path: Path, text: Callable[[int], str], size: int) -> None:
    path.write_text(text(size))
    if text is teams_table:
        kinds = ("sensor", "firefighter", "firefighter")
        robots = (f"r{k},t{k // 3},{kinds[k % 3]}\n" for k in range(3 * size))
        path.with_name("robots.csv").write_text("name,team,kind\n" + "".join(robots))
        links = (f"t{k - 1},t{k},2.5\n" for k in range(1, size))
        path.with_name("links.csv").write_text("from,to,km\n" + "".join(links))


def _read(path: Path) -> dict[str, Any]:
    start, refused = time.process_time(), False
    try:
        if ".tables" in path.suffixes:
            import_tables(path, path.with_name("robots.csv"), path.with_name("links.csv"))
        elif path.suffix == ".csv":
            strongest_fires(read_detections([path], Filters()), 100, 5)
        else:
            load_scenarios(path)
    except InputError:
        refused = True
    seconds = time.process_time() - start
    return {"refused": refused, "cpu_seconds": seconds, "peak_gib": harness.peak_memory_gib()}


def _measure(what: str, suffix: str, text: Callable[[int], str], size: int) -> dict[str, Any]:
    """Reads in a new process, so that the peak memory is that of one file."""
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / f"input{suffix}"
        pool.submit(_write, path, text, size).result()
        return {"size": size, "input": what, "suffix": suffix, **pool.submit(_read, path).result()}


def experiment() -> dict[str, Any]:
    quick = harness.QUICK.value
    rows = []
    for what, suffix, text, size in _READ[:1] if quick else _READ:
        small, large = (_measure(what, suffix, text, n * (10 if quick else size)) for n in (1, 10))
        rows.append({**large, "times_a_tenth": large["cpu_seconds"] / small["cpu_seconds"]})
    rows += [_measure(*case) for case in (_REFUSED[:1] if quick else _REFUSED)]
    print(format_table(list(rows[0]), [[row.get(key, "") for key in rows[0]] for row in rows], 4))
    return {"rows": rows}


if __name__ == "__main__":
    harness.run(experiment)
