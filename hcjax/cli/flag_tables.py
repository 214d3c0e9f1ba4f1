"""Lets a command list its absl flags as a table, from each name to its kind."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from absl import flags

Flag = Callable[[str, flags.FlagValues], Any]
"""Defines a flag, given its name."""


def _flag(define: Callable[..., Any], *arguments: Any, **options: Any) -> Flag:
    return lambda name, values: define(name, *arguments, flag_values=values, **options)


# Each takes what follows the name in absl's own function: a default, the help, and any bounds.
text = functools.partial(_flag, flags.DEFINE_string)
required = functools.partial(text, None, required=True)
words = functools.partial(_flag, flags.DEFINE_list)
repeated = functools.partial(_flag, flags.DEFINE_multi_string, [])
choice = functools.partial(_flag, flags.DEFINE_enum)
switch = functools.partial(_flag, flags.DEFINE_bool, False)
switch_on = functools.partial(_flag, flags.DEFINE_bool, True)
whole = functools.partial(_flag, flags.DEFINE_integer)
real = functools.partial(_flag, flags.DEFINE_float)
alias = functools.partial(_flag, flags.DEFINE_alias)


def checked(flag: Flag, is_valid: Callable[[Any], bool], complaint: str) -> Flag:
    def define(name: str, values: flags.FlagValues) -> None:
        flag(name, values)
        flags.register_validator(name, lambda x: x is None or is_valid(x), complaint, values)

    return define


def flag_table(shared: Mapping[str, Flag], **own: Flag) -> Callable[[flags.FlagValues], None]:
    """Returns a command's `define_flags`."""

    def define_flags(values: flags.FlagValues) -> None:
        for name, flag in {**own, **shared}.items():
            flag(name, values)

    return define_flags
