"""Lists the settings that --set and sweeps accept, with their defaults."""

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import flag_table
from hcjax.cli.shared_flags import MISSION
from hcjax.io.terminal import as_typed, format_table

ARGUMENTS = ()
define_flags = flag_table(MISSION)


def run(values: flags.FlagValues) -> None:
    from hcjax.missions.generator_defaults import setting_table

    table = setting_table(shared_flags.mission_from(values))
    rows = [(name, as_typed(one.shown(one.default)), one.help) for name, one in table.items()]
    print(format_table(["setting", "default", "meaning"], rows, text_columns=3))
