"""Writes a Robotarium submission: a flat folder that needs no JAX."""

import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hcjax.core.policy import Policy
from hcjax.deploy.export_loading import least_size
from hcjax.deploy.onboard.plan import Model, Plan, save_named
from hcjax.deploy.plain_model import PlainModel, features_of
from hcjax.deploy.time_budget import Budget, budget_for
from hcjax.deploy.translation import Translator
from hcjax.io import storage
from hcjax.scenarios.padding import to_instance
from hcjax.scenarios.scenario import Scenario

# Kept back from the duration, for starting Python and saving the logs.
_CLOSING_SECONDS = 10

_ONBOARD = Path(__file__).parent / "onboard"
_ONBOARD_IMPORT = re.compile(r"^(from|import) hcjax\.deploy\.onboard\.", re.MULTILINE)
_MODEL_TITLE = (
    '"""The policy and the mission, translated from JAX by `hcjax bundle`. Do not edit."""\n\n'
)
_MAIN = '''"""A Robotarium submission from `hcjax bundle`. Upload every file, with this as main.

`python main.py` tries it on the simulator, and `python main.py --fast` does so without a figure.
"""

from pathlib import Path

import hcjax_model
from hcjax_submission import submit

submit(Path(hcjax_model.__file__).parent, hcjax_model)
'''


def write_bundle(
    folder: Path, scenario: Scenario, plan: Plan, policy: Policy
) -> tuple[list[Path], Budget]:
    """Writes the files. Returns their paths, and the time that they need.

    Users' text goes only into the `.npy` files.
    """
    size = least_size(len(scenario.teams), len(scenario.robots))
    model = PlainModel(scenario.mission, size, features_of(to_instance(scenario, *size)), scenario)
    translator = Translator()
    translator.add("decide", model.decision(policy), model.signature)
    for name, rule in model.rules.items():
        translator.add(name, rule, model.step_signature)
    inputs = model.scenario_arrays(scenario)
    budget = budget_for(plan, _runnable(translator), inputs)
    data: dict[str, Mapping] = {
        "hcjax_plan.npy": vars(plan) | {"max_seconds": budget.duration - _CLOSING_SECONDS},
        "hcjax_inputs.npy": inputs,
        "hcjax_weights.npy": translator.constants,
    }
    sources = {
        **{f"hcjax_{file.name}": file.read_text("utf-8") for file in _ONBOARD.glob("[!_.]*.py")},
        "hcjax_model.py": _MODEL_TITLE + translator.source,
        "main.py": _MAIN,
    }
    # With main.py gone first and written last, a bundle cut short cannot run.
    (folder / "main.py").unlink(missing_ok=True)
    for name, content in data.items():
        with storage.atomic_path(folder / name) as scratch:
            save_named(scratch, content)
    for name, source in sources.items():
        storage.write_text(folder / name, _ONBOARD_IMPORT.sub(r"\1 hcjax_", source))
    return sorted(folder / name for name in [*data, *sources]), budget


def _runnable(translator: Translator) -> Model:
    functions: dict[str, Any] = {}
    exec(translator.source, functions)
    constants = translator.constants
    return Model(*(functools.partial(functions[name], c=constants) for name in Model._fields))
