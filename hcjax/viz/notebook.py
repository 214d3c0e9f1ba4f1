"""How scenarios and episodes draw themselves in a notebook."""

import html
import io

from matplotlib.figure import Figure

from hcjax.viz import pictures
from hcjax.viz.report import report_html
from hcjax.viz.scene import build_scene
from hcjax.viz.style import house_style
from hcjax.viz.world import History, World


def start_png(world: World, start: History) -> bytes:
    with house_style():
        return _png(pictures.scenario_figure(world, start))


def episode_png(world: World, history: History) -> bytes:
    with house_style():
        return _png(pictures.start_and_end(build_scene(world, [history])))


def episode_html(world: World, history: History) -> str:
    """Returns the report in a frame, which keeps its styles and script from the notebook's."""
    page = html.escape(report_html(build_scene(world, [history])))
    return (
        f'<iframe title="hcjax report" sandbox="allow-scripts" srcdoc="{page}" '
        'style="width: 100%; height: 860px; border: 0"></iframe>'
    )


def _png(figure: Figure) -> bytes:
    output = io.BytesIO()
    figure.savefig(output, format="png")
    return output.getvalue()
