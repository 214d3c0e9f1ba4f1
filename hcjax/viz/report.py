"""Builds the report: one HTML page that holds its data, styles and script."""

import base64
import hashlib
import json
import string
from collections.abc import Mapping
from importlib import resources

import numpy as np

from hcjax.core.settings import COMMON, RULES, without_unused
from hcjax.io.documents import Json
from hcjax.viz import style
from hcjax.viz.scene import Scene, Track
from hcjax.viz.world import ROBOT_STATUSES, World

_SCRIPTS = ("data.js", "map.js", "tiles.js", "symbols.js", "charts.js", "tables.js", "main.js")


def report_html(scene: Scene) -> str:
    """Returns the page. Names reach it only as JSON, and its script shows them only as text."""
    assets = resources.files("hcjax.viz") / "page"
    script = "\n".join((assets / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    content = json.dumps(_content(scene), separators=(",", ":"))
    return string.Template((assets / "page.html").read_text(encoding="utf-8")).substitute(
        colours="".join(f"--{name}:{colour};" for name, colour in _COLOURS.items()),
        styles=(assets / "page.css").read_text(encoding="utf-8"),
        content=content.replace("<", "\\u003c").replace(">", "\\u003e"),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )


_COLOURS = {
    "ink": style.INK,
    "muted": style.MUTED,
    "link": style.LINK,
    "border": style.BORDER,
    "nowork": style.NO_WORK,
    "rim": style.RIM,
}


def _content(scene: Scene) -> dict[str, Json]:
    world, layout, heat = scene.world, scene.layout, scene.heat
    unit, roles = layout.extent[0], range(len(world.role_names))
    return {
        "description": world.description,
        "parameters": {
            name: COMMON[name].shown(float(value)) if name in COMMON else float(value)
            for name, value in without_unused(COMMON, world.parameters).items()
        },
        "rule": _rule(world.parameters),
        "colours": {**_COLOURS, "heat": style.HEAT_RGBA[:, :3].tolist()},
        "words": {"noun": scene.noun, "measure": scene.measure, "scale": scene.colour_name},
        "units": dict(world.units),
        "measuresWork": bool(world.work),
        "roles": [_role(world, role) for role in roles],
        "marks": [style.robot_mark(r, x) for x in range(len(ROBOT_STATUSES)) for r in roles],
        "statuses": scene.statuses,
        "map": {
            "height": layout.extent[1] / unit,
            "unit": unit,
            "side": layout.side / unit,
            "symbols": layout.symbols,
            "boldness": scene.arrow_boldness,
            "leading": style.LEADING,
            "labels": style.most_labels(len(world.team_names)),
            "peak": heat.peak,
            "gamma": heat.gamma,
        },
        "teams": {
            "name": list(world.team_names),
            "weight": _rounded(world.weights),
            "largest": _rounded(scene.largest),
            "centre": (layout.centres / unit).round(6).tolist(),
            "size": (layout.sizes / unit).round(5).tolist(),
        },
        "shapes": {
            "largest": _rounded(heat.largest),
            "columns": [levels.shape[1] for levels in heat.levels],
            "levels": [_base64((255 * each).astype(np.uint8).tobytes()) for each in heat.levels],
        },
        "links": world.links.tolist(),
        "robots": {"name": list(world.robot_names), "role": world.roles.tolist()},
        "formations": {
            ",".join(map(str, key)): [each.places.round(3).tolist(), each.borders.round(3).tolist()]
            for key, each in scene.formations.items()
        },
        "runs": [
            _run(scene, track, style.policy_colour(index))
            for index, track in enumerate(scene.tracks)
        ],
    }


def _rule(parameters: Mapping[str, float]) -> str:
    """Says which moves are admitted."""
    altruism = parameters.get("altruism", 1)
    factor = "" if altruism == 1 else f"altruism ({altruism:g}) \u00d7 "
    test = f"{factor}weight ratio \u00d7 benefit > cost"
    return {
        "hamilton": f"Hamilton's rule admits a move when {test}.",
        "spare": f"The rule spare admits a move when {test}, or its team would not miss the robot.",
        "open": "The rule open admits a move whatever its benefit and cost.",
    }[RULES[int(parameters.get("rule", 0))]]


def _role(world: World, role: int) -> dict[str, Json]:
    colour, _, mark = style.role_style(role)
    return {
        "name": world.role_names[role],
        "colour": colour,
        "mark": mark,
        "bend": style.arrow_bend(role),
        "covers": role == world.covering_role,
        "count": int((world.roles == role).sum()),
    }


def _run(scene: Scene, track: Track, colour: str) -> dict[str, Json]:
    history, closed = track.history, track.history.closed
    work_moves = (track.shapes != np.arange(track.shapes.shape[1])).any()
    changes = np.diff(track.crews, axis=0, prepend=0)
    return {
        "policy": history.policy,
        "colour": colour,
        "cost": float(history.cost),
        "ending": scene.ending(track),
        "stalledBecause": list(history.stalled_because),
        "steps": track.steps,
        "crews": [np.column_stack([np.argwhere(x), x[x != 0]]).tolist() for x in changes],
        "convoys": track.convoys,
        "closed": [] if closed is None else [np.flatnonzero(x).tolist() for x in closed],
        "total": track.amounts.sum(axis=1).tolist(),
        "amounts": _base64(track.amounts.astype("<f4").tobytes()),
        "shapes": _base64(track.shapes.astype("<i4").tobytes()) if work_moves else None,
        "transfers": [
            [step + 1, *move, *_rounded(terms)]
            for (step, *move), terms in zip(history.transfers.tolist(), history.terms, strict=True)
        ],
    }


def _rounded(numbers: np.ndarray) -> list[float]:
    return [float(f"{number:.6g}") for number in numbers]


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
