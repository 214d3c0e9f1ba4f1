"""Prints the JSON Schema of a scenario file, for editors.

python -m hcjax.scenarios.schema [--mission=package.module:Class] > scenario.schema.json
"""

import json
import sys

from absl import app, flags

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.io.documents import Json
from hcjax.missions.mission_lookup import adapter_for, mission_or_default


def json_schema(mission: Mission | str | None = None) -> dict[str, Json]:
    form = adapter_for(mission_or_default(mission)).file_form
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **form.model_json_schema()}


def _main(_: list[str]) -> int:
    try:
        print(json.dumps(json_schema(flags.FLAGS.mission), indent=2))
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    flags.DEFINE_string("mission", None, "The mission whose files to describe.")
    app.run(_main)
