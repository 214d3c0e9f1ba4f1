"""A second run traces nothing, a stale trace is never used, and a long wait says why."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import hcjax
from hcjax.io import compilation_cache, storage
from hcjax.missions.fire.fire_mission import Fire
from hcjax.runtime import stored_traces
from hcjax.runtime.compiling import stored_jit

COMMANDS = """
import sys
from hcjax.cli.main import main
for command, policy in ("run", "auto,gnn-horizon"), ("decide", "gnn-refined"):
    assert main([command, "example:ridge", f"--policy={policy}", "--json"]) == 0
print(sorted({"flax", "jraph"} & sys.modules.keys()))
"""


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_imports_neither_flax_nor_jraph(tmp_path):
    environment = os.environ | {
        storage.TRACES_VARIABLE: str(tmp_path / "traced"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run():
        said = subprocess.check_output([sys.executable, "-c", COMMANDS], env=environment, text=True)
        return said.splitlines(), set(tmp_path.glob("*-cache"))

    (first, compiled), (second, compiled_by_now) = run(), run()
    assert compiled and compiled_by_now == compiled
    assert (first[-1], second[-1]) == ("['flax', 'jraph']", "[]")
    assert first[:-1] == second[:-1]


class Mine(Fire):
    pass


def test_a_trace_is_used_again_only_if_nothing_has_changed(tmp_path, monkeypatch):
    monkeypatch.setenv(storage.TRACES_VARIABLE, str(tmp_path))
    instance, traces = hcjax.to_instance(hcjax.load_scenario("example:ridge")), []

    def is_traced(instance):
        def doubled(one):
            traces.append(1)
            return 2 * one.teams.weight

        traces.clear()
        np.testing.assert_array_equal(stored_jit(doubled)(instance), 2 * instance.teams.weight)
        return bool(traces)

    assert [is_traced(instance), is_traced(instance)] == [True, False]
    assert is_traced(instance.replace(links=instance.links.replace(row_budget=8)))
    assert is_traced(jax.tree.map(lambda array: array[None], instance))
    with jax.enable_x64():
        assert is_traced(instance)
    assert [is_traced(instance.replace(mission=Mine())) for _ in range(2)] == [True, True]
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-9])
    assert [is_traced(instance), is_traced(instance)] == [True, False]
    monkeypatch.setattr(stored_traces, "_source_stamp", lambda: "edited")
    assert is_traced(instance)


def test_the_cache_forgets_its_oldest_programs_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(compilation_cache, "_MOST_BYTES", 250)
    names = ["compiled/old", "traced/older", "compiled/new", "traced/used", "other/oldest"]
    for name, times in zip(names, [(3, 3), (2, 2), (4, 4), (5, 1), (0, 0)], strict=True):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(100))
        os.utime(path, times)
    compilation_cache._keep_within_limit(tmp_path)
    assert [name for name in names if (tmp_path / name).exists()] == names[2:]


@pytest.mark.slow
def test_compiled_programs_that_were_cut_short_are_replaced(tmp_path):
    command = [sys.executable, "-m", "hcjax", "decide", "example:ridge", "--policy=stay"]
    cached = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), storage.TRACES_VARIABLE: ""}
    environment = os.environ | cached | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    for entry in tmp_path.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:40])
    second = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert min(entry.stat().st_size for entry in tmp_path.glob("*-cache")) > 40
