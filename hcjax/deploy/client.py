"""The testbed client: gets everything ready, then runs the robots and keeps the log."""

import contextlib
import dataclasses
import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hcjax.core.policy import Policy, policy_name, traits_of
from hcjax.deploy import export_loading
from hcjax.deploy.backends import Connect
from hcjax.deploy.onboard.loop import LocateWork, Record, Run
from hcjax.deploy.onboard.plan import Arrays, Model, Plan, first_remaining, with_step_inputs
from hcjax.deploy.plain_model import PlainModel, all_features, features_of
from hcjax.deploy.signals import signals_as_interrupts
from hcjax.io import storage
from hcjax.io.inputs import refuse_to_replace
from hcjax.missions.mission_lookup import adapter_for
from hcjax.policies.export_files import read_export
from hcjax.policies.policy_lookup import get_policy, is_function
from hcjax.scenarios.moving_work import regions_at, work_can_move
from hcjax.scenarios.padding import to_instance
from hcjax.scenarios.scenario import Scenario

LOG_FORMAT = 1
_LOG_KIND = "testbed log"


@dataclasses.dataclass(frozen=True)
class Loaded:
    """A policy, compiled for one scenario.

    Attributes:
      policy: Its name.
      checksum: That of its export. A user's function has none.
      mission: The mission's name.
      model: The policy and the mission's rules.
      inputs: The model's inputs at the scenario's start.
      locate_work: Says where in each region the work lies, or is None if that cannot change.
    """

    policy: str
    checksum: str | None
    mission: str
    model: Model
    inputs: Arrays
    locate_work: LocateWork | None


def load(policy: str | Policy, scenario: Scenario, network: str | None = None) -> Loaded:
    """Returns the policy and the rules, compiled. `policy` may be a name, path or `module:name`."""
    mission, counts = scenario.mission, (len(scenario.teams), len(scenario.robots))
    name = policy_name(policy) if callable(policy) else policy
    size, export = export_loading.least_size(*counts), None
    if not callable(policy) and not is_function(name):
        path = export_loading.find_export(name, mission, size, network)
        export = read_export(path)
        export_loading.require_same_rules(path, export, mission)
        size = export_loading.choose_size(path, export, *counts)
    used = features_of(to_instance(scenario, *size))
    plain = PlainModel(mission, size, all_features(mission) if used and export else used, scenario)
    inputs = plain.scenario_arrays(scenario)
    rules = {
        key: export_loading.compile_now(rule, with_step_inputs(inputs))
        for key, rule in plain.rules.items()
    }
    if export:
        name, checksum = export.name, export.checksum
        decide = export_loading.compile_decision(path, export, size, inputs, used)
    else:
        function = policy if callable(policy) else get_policy(name, mission=mission)
        checksum, decide = None, _own_decision(plain, function, inputs)
    locate = functools.partial(_shares_of_work, scenario) if work_can_move(mission) else None
    return Loaded(name, checksum, mission.name, Model(decide, **rules), inputs, locate)


def _shares_of_work(scenario: Scenario, arrays: Arrays) -> list[np.ndarray]:
    adapter = adapter_for(scenario.mission)
    site = {key: arrays[adapter.input_name(key)] for key in adapter.site_shapes}
    return [region.shares for region in regions_at(scenario, site)]


def _own_decision(plain: PlainModel, policy: Policy, inputs: Arrays) -> export_loading.Compiled:
    if not traits_of(policy).on_host:
        return export_loading.compile_now(plain.decision(policy), inputs)
    judge = export_loading.compile_now(plain.judge, with_step_inputs(inputs))

    def decide(arrays: Arrays) -> Arrays:
        proposal = np.asarray(policy(plain.instance(arrays).without_events()), np.int32)
        return judge({**with_step_inputs(arrays), "next_team": proposal})

    decide(inputs)  # Whatever is wrong with the policy shows before any robot moves.
    return decide


def run_logged(
    plan: Plan,
    loaded: Loaded,
    connect: Connect,
    log_path: Path,
    report: Callable[[Record], None] = lambda record: None,
) -> Record:
    """Runs the plan, and returns the last record. Each is written, then reported, as it comes.

    An earlier log stays until the run has ended. Meanwhile the new one lies beside it.
    """
    unfinished = log_path.with_stem(f"{log_path.stem}-unfinished")
    refuse_to_replace(log_path, unfinished)
    live_path = unfinished if log_path.exists() else log_path
    start = first_remaining(plan, loaded.model, loaded.inputs)
    header = {
        "kind": _LOG_KIND,
        "format": LOG_FORMAT,
        "mission": loaded.mission,
        "policy": loaded.policy,
        "export_sha256": loaded.checksum,
        "period": plan.lab.period,
        "lab": plan.lab._asdict(),
        "teams": plan.team_names.tolist(),
        "robots": plan.robot_names.tolist(),
        "team": loaded.inputs["team"][: len(plan.robot_names)].tolist(),
        "remaining": start.tolist(),
    }
    # Back ends print, and standard output is for the result.
    with (
        contextlib.redirect_stdout(sys.stderr),
        signals_as_interrupts(),
        contextlib.ExitStack() as files,
    ):
        backend = connect(plan.start.copy())

        def write(record: Record) -> None:
            try:
                file.write(json.dumps(record, separators=(",", ":")) + "\n")
            except OSError as error:
                raise storage.naming(error, live_path) from None

        def log(record: Record) -> None:
            write(record)
            report(record)

        try:
            log_path.parent.mkdir(parents=True, exist_ok=True)
            file = files.enter_context(live_path.open("w", buffering=1, encoding="utf-8"))
            write(header)
            run = Run(
                plan, loaded.model, loaded.inputs, backend, log, locate_work=loaded.locate_work
            )
        except BaseException:
            backend.close()
            raise
        try:
            ending = run.run()
        finally:
            # Whatever else has failed, as the log does on a full disk, this must be said.
            if moving := ", ".join(map(repr, run.may_be_moving)):
                print(f"THE ROBOTS MAY STILL BE MOVING: {moving} showed no rest.", file=sys.stderr)
    live_path.replace(log_path)
    return ending


def read_log(path: Path) -> list[Record]:
    """Returns the records after the header, but for a last line that a crash cut short."""
    header, *records = map(json.loads, path.read_text(encoding="utf-8").split("\n")[:-1])
    storage.check_format(path, header, _LOG_KIND, LOG_FORMAT)
    return records
