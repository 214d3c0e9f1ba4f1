import dataclasses
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import FIRE

import hcjax
from hcjax.cli.main import main
from hcjax.deploy import export_loading
from hcjax.deploy.exporting import export_policy
from hcjax.deploy.plain_model import PlainModel
from hcjax.io import storage
from hcjax.policies.export_files import FORMAT, SHORT, WORLD, Size, read_export, write_export
from hcjax.policies.policy_lookup import find_policy
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

pytestmark = pytest.mark.slow

SIZE = Size(8, 32)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "default.npz"
    assert main(["export", f"--out={path}", f"--sizes={SIZE}"]) == 0
    return path


def decisions(path, size, scenarios):
    inputs = [PlainModel(FIRE, size).scenario_arrays(scenario) for scenario in scenarios]
    decide = export_loading.compile_decision(path, read_export(path), size, inputs[0])
    return [
        {r.name: s.teams[team].name for r, team in zip(s.robots, decide(x)["team"], strict=False)}
        for s, x in zip(scenarios, inputs, strict=True)
    ]


def test_the_export_decides_as_the_library_does(exported, cases):
    scenarios = cases("one_step")[0][:12]
    wanted = hcjax.decide_all(scenarios, BEST_FOR_AN_EPISODE)
    assert any(decision.transfers for decision in wanted)
    assert decisions(exported, SIZE, scenarios) == [decision.assignment for decision in wanted]


def test_a_large_size_decides_as_the_library_does(tmp_path, cases):
    scenarios, size = cases("one_step_large")[0][1:2], Size(27, 80)
    write_export(tmp_path / "large.npz", export_policy("greedy", FIRE, [size]))
    wanted = [decision.assignment for decision in hcjax.decide_all(scenarios, "greedy")]
    assert decisions(tmp_path / "large.npz", size, scenarios) == wanted


def test_it_is_for_three_platforms_and_names_no_source_file(exported):
    program = jax.export.deserialize(bytearray(np.load(exported)[f"programs/{SIZE}"]))
    assert program.platforms == ("cpu", "cuda", "tpu")
    assert str(Path(hcjax.__file__).parent) not in program.mlir_module()
    assert read_export(exported).folders.keys() == {"programs", "world_programs"}


def test_unreadable_programs_are_exported_again_from_the_weights(tmp_path, hcjax_cli):
    old, new, size = tmp_path / "old.npz", tmp_path / "new.npz", Size(4, 12)
    stored = find_policy("gnn-paper", FIRE)[1]
    export = dataclasses.replace(
        export_policy("gnn-paper", FIRE, []), folders={WORLD: {size: b"from long ago"}}
    )
    write_export(old, export)
    with pytest.raises(hcjax.InputError, match=r"cannot run .* `hcjax export --policy=.*old\.npz"):
        export_loading.compile_decision(old, export, size, {})

    assert hcjax_cli("export", f"--policy={old}", f"--out={new}", f"--sizes={size}")[0] == 0
    name, again = find_policy(str(new), FIRE)
    assert (name, again.header) == ("gnn-paper", stored.header)
    np.testing.assert_equal(dict(again.arrays), dict(stored.arrays))
    program = jax.export.deserialize(bytearray(read_export(new).programs[size]))
    assert program.out_avals[0].shape == (size.robots,)
    assert hcjax.get_policy(old).network == hcjax.get_policy("gnn-paper").network


def truncate(source, path):
    path.write_bytes(source.read_bytes()[:-500])


def flip_a_bit(source, path):
    content = bytearray(source.read_bytes())
    content[len(content) * 3 // 4] ^= 1
    path.write_bytes(content)


def edit_header(**changes):
    def edit(source, path):
        header, content = storage.read_arrays(source, "export", FORMAT)
        storage.write_arrays(path, {**header, **changes}, content)

    return edit


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (truncate, "damaged"),
        (flip_a_bit, "damaged"),
        (edit_header(name="stay"), "its checksum is wrong"),
        (edit_header(format=9), f"has format 9, but this hcjax reads up to {FORMAT}"),
    ],
)
def test_a_spoilt_export_is_refused_by_every_reader(exported, tmp_path, spoil, cause):
    spoil(exported, path := tmp_path / "spoilt.npz")
    for read in (
        hcjax.get_policy,
        lambda path: read_export(export_loading.find_export(str(path), FIRE, SIZE)),
    ):
        with pytest.raises(hcjax.InputError, match=f"spoilt.npz: .*{cause}"):
            read(path)


def test_a_scenario_takes_the_smallest_size_that_holds_it(exported):
    export = dataclasses.replace(
        read_export(exported), folders={SHORT: {SIZE: b"", Size(4, 40): b""}}
    )
    assert export_loading.choose_size(exported, export, 4, 12) == (4, 40)
    assert export_loading.choose_size(exported, export, 5, 12) == SIZE
    with pytest.raises(hcjax.InputError, match="--sizes=9x12"):
        export_loading.choose_size(exported, export, 9, 12)


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--policy=exact", "cannot be exported"),
        ("--policy=gredy", "Did you mean 'greedy'"),
        ("--sizes=8", "write TEAMSxROBOTS"),
        ("--sizes=", "write TEAMSxROBOTS"),
        ("--sizes=8x4", "a robot for every team"),
        ("--sizes=5000x9000", "the largest size"),
    ],
)
def test_bad_flags_write_nothing(tmp_path, hcjax_cli, flag, cause):
    status, _, errors = hcjax_cli("export", flag, f"--out={tmp_path / 'x.npz'}")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert cause in errors


def test_an_export_is_not_overwritten_unasked(exported, hcjax_cli):
    assert hcjax_cli("export", "--policy=stay", f"--out={exported}")[0] == 2
    assert json.loads(zipfile.ZipFile(exported).read("header.json"))["name"] == BEST_FOR_AN_EPISODE
