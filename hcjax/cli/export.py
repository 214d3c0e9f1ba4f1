"""Writes a policy's whole decision as one file, for CPU, CUDA and TPU. hcjax-testbed runs it.

hcjax export --policy=gnn --out=gnn.npz
"""

import re
from pathlib import Path

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import flag_table, required, words
from hcjax.cli.shared_flags import MISSION, OVERWRITE
from hcjax.core.errors import InputError
from hcjax.io.storage import refuse_overwrite
from hcjax.policies.export_files import DEFAULT_SIZES, Size, write_export
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

ARGUMENTS = ()
_LARGEST = Size(1024, 8192)
define_flags = flag_table(
    shared_flags.policy(BEST_FOR_AN_EPISODE) | MISSION | OVERWRITE,
    out=required("The file to write."),
    sizes=words(
        ",".join(map(str, DEFAULT_SIZES)),
        "TEAMSxROBOTS for each program. A scenario runs on the smallest that holds it.",
    ),
)


def run(values: flags.FlagValues) -> None:
    sizes, out = {_size(text) for text in values.sizes or [""]}, Path(values.out)
    if out.is_dir():
        raise InputError(f"{out}: is a folder. Name a file, such as {out / 'export.npz'}.")
    refuse_overwrite(out, values.overwrite)

    from hcjax.cli.own_network import refuse_unused_network
    from hcjax.deploy.exporting import PLATFORMS, export_policy

    mission = shared_flags.mission_from(values)
    refuse_unused_network(values.network, [values.policy], mission)
    export = export_policy(values.policy, mission, sizes, values.network)
    write_export(out, export)
    print(
        f"Wrote {out}: {export.name} at the sizes {', '.join(map(str, export.programs))}, "
        f"for {', '.join(PLATFORMS)}.\nChecksum: {export.checksum}"
    )


def _size(text: str) -> Size:
    match = re.fullmatch(r"(\d{1,9})x(\d{1,9})", text.strip().lower())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(
            f"--sizes={text}: write TEAMSxROBOTS, such as 32x128, with a robot for every team."
        )
    if not _LARGEST.holds(*(size := Size(int(match[1]), int(match[2])))):
        raise InputError(f"--sizes={text}: the largest size is {_LARGEST}.")
    return size
