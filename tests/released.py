"""Where the tests find what each release promised."""

import contextlib
import json
import shutil
from pathlib import Path

RELEASE_1 = Path(__file__).parent / "compatibility" / "release-1"
STORED = RELEASE_1 / "stored"
MORE_OF_RELEASE_1 = RELEASE_1.with_name("release-1-more")
RELEASE_2 = RELEASE_1.with_name("release-2")
RELEASE_3 = RELEASE_1.with_name("release-3")
# Those with a sample of everything. The third has only what is new in it.
RELEASES = (RELEASE_1, RELEASE_2)


def json_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def copy_samples(release, parent):
    """Returns a copy of a release's samples, with the users' modules that they name."""
    folder = shutil.copytree(release, parent / release.name) / "stored"
    for module in release.glob("modules/released_*.py.txt"):
        shutil.copy(module, folder / module.stem)
    return folder


def run_trials_here(monkeypatch):
    """Spares a sweep the start of its workers."""

    def run_trials(_, run, batches):
        return [done for batch in batches for done in zip(batch, run(batch), strict=True)]

    cluster = "hcjax.sweeps.dask_cluster"
    monkeypatch.setattr(f"{cluster}.local_client", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr(f"{cluster}.count_accelerators", lambda _: 0)
    monkeypatch.setattr(f"{cluster}.run_trials", run_trials)
