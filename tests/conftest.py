import gc
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from hcjax.cli.main import main
from hcjax.io.compilation_cache import cache_compilations

CASES = Path(__file__).parent / "cases"


def pytest_configure(config):
    """Gives the run one cache of compiled programs, shared by its workers and subprocesses."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["XDG_CACHE_HOME"] = cache.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    cache_compilations()
    # Tracing makes many small objects, and a worker's heap grows large.
    gc.set_threshold(100_000, 50, 100)
    # The tests' arrays are small, so they spend their time compiling. This halves that.
    quick = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
    # XLA's older code generator halves it again. An XLA that does not know a flag aborts.
    if quick and "XLA_FLAGS" not in os.environ:
        older = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
        probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1) + 1"]
        if not subprocess.run(probe, env=os.environ | older, capture_output=True).returncode:
            os.environ.update(older)


@pytest.fixture(autouse=True)
def _room_for_code():
    """The tests also compile with plain `jax.jit`, and one worker runs hundreds of them."""
    if "jax" in sys.modules:
        from hcjax.runtime.mapping_limit import stay_under_mapping_limit

        stay_under_mapping_limit()


@pytest.fixture
def fast_programs(monkeypatch):
    """Turns XLA's optimisation back on, for a test that runs for longer than it compiles."""
    import jax

    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def counts_compiling():
    """Makes room beforehand, so that no program is forgotten and compiled again in mid-count."""
    from hcjax.runtime import mapping_limit

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mapping_limit, "_MOST_SHARE_OF_LIMIT", 0.35)
        mapping_limit._has_compiled.set()
        mapping_limit.stay_under_mapping_limit()


@pytest.fixture(scope="session")
def cases():
    """Reads a file of scenarios with answers from an independent float64 solver."""
    from hcjax import parse_scenario

    def read(name):
        lines = [json.loads(line) for line in (CASES / f"{name}.jsonl").read_text().splitlines()]
        return [parse_scenario(x["scenario"]) for x in lines], [x["expected"] for x in lines]

    return read


@pytest.fixture
def hcjax_cli(capsys):
    """Runs a command in this process, and returns its status, output and errors."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def in_folder(monkeypatch):
    """Works in a folder, and takes it off the import path afterwards."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    return monkeypatch.chdir


@pytest.fixture
def rescue(in_folder):
    from hcjax import get_mission

    in_folder(Path(__file__).parents[1] / "data" / "missions")
    return get_mission("rescue:Rescue")
