"""Teams' own programs and exports decide as the batched engine does, in the wider world too."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from fire_reference import plan_cost
from helpers import FIRE
from mixes import indices, mix, parsed, play, small_mixes

import hcjax
from hcjax.deploy import export_loading
from hcjax.deploy.plain_model import PlainModel, all_features
from hcjax.policies.export_files import Size, read_export

pytestmark = pytest.mark.slow


def test_team_processes_on_loopback_make_the_batched_moves(tmp_path):
    # One scenario only, since every process compiles again for each set of features.
    scenario = mix(4, teams=3, robots=10, share=1, rule="spare")
    hcjax.save_scenarios(file := tmp_path / "mix.json", *parsed([scenario]))
    command = [sys.executable, "-m", "hcjax", "run", file, "--team_processes", "--json"]
    world = subprocess.run([*command, "--deadline=5"], capture_output=True, text=True, timeout=400)
    assert world.returncode == 0, world.stderr
    found = json.loads(world.stdout)
    plan = indices(scenario, found["assignments"])
    assert found["episode_cost"] == pytest.approx(plan_cost(scenario, plan), rel=1e-4)
    assert np.diff(plan, axis=0).any() and not found["missed"] + found["refused"]
    # Among the other mixes, it has a shape that is already compiled.
    wanted = play(hcjax.to_batch(parsed([scenario, *small_mixes()[:-1]])), "gnn-horizon")[0]
    np.testing.assert_array_equal(plan, wanted.assignment[: len(plan), :10])


def test_an_export_decides_as_the_library_does_at_every_step(tmp_path, hcjax_cli):
    path, size = tmp_path / "greedy.npz", Size(8, 32)
    assert hcjax_cli("export", "--policy=greedy", f"--out={path}", f"--sizes={size}")[0] == 0
    batch, features = hcjax.to_batch(parsed(small_mixes())), all_features(FIRE)
    arrays = PlainModel(FIRE, size, features).instance_arrays
    example = arrays(jax.tree.map(lambda x: x[0], batch))
    decide = export_loading.compile_decision(path, read_export(path), size, example, features)
    found = play(batch, hcjax.host_policy(lambda instance: decide(arrays(instance))["team"]))
    wanted = [one.assignment for one in play(batch, "greedy")]
    np.testing.assert_array_equal([one.assignment for one in found], wanted)
    assert np.diff(wanted, axis=1).any() and not np.any([one.refused for one in found])
