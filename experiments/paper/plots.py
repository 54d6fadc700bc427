"""Drawing a Figure as a small PNG. A line keeps its style on every plot."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import FuncFormatter, NullFormatter
from PIL import Image

from experiments.paper.page import Figure, Panel

DPI, COLOURS = 100, 64
PANEL_INCHES, PANELS_ACROSS = (4.2, 2.9), 2

# The first entry that a line's label starts with gives its colour, dashes and marker.
_STYLES = {
    "published Li": ("#999999", "", "x"),
    "published": ("black", "", "x"),
    "bound": ("black", ":", ""),
    "paper Δ=1": ("#d55e00", "-", "o"),
    "paper full": ("#e69f00", "-", "s"),
    "paired Δ=1": ("#56b4e9", "--", "o"),
    "paired": ("#0072b2", "-", "s"),
    "two-stage Δ=1": ("#cc79a7", "--", "o"),
    "two-stage": ("#009e73", "--", "s"),
    "Li, equal": ("#009e73", "--", "^"),
    "Li": ("#999999", "--", "v"),
}


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for label, values in panel.lines.items():
        plain = label.replace("`", "")
        colour, dashes, marker = next(style for start, style in _STYLES.items() if plain.startswith(start))
        size = 4 if dashes else 7
        axes.plot(panel.x, values, label=plain, color=colour, linestyle=dashes, marker=marker, markersize=size)
    axes.set_title(panel.title, fontsize=10)
    axes.set(xlabel=panel.x_label, xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y else "linear")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#eeeeee")


def draw(figure: Figure, path: Path) -> None:
    across, down = min(len(figure.panels), PANELS_ACROSS), -(-len(figure.panels) // PANELS_ACROSS)
    canvas = Canvas((PANEL_INCHES[0] * across + 1.6, PANEL_INCHES[1] * down), layout="constrained")
    for number, panel in enumerate(figure.panels, 1):
        _draw_panel(canvas.add_subplot(down, across, number), panel)
    lines = {str(line.get_label()): line for axes in canvas.axes for line in axes.lines}
    canvas.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False, fontsize=9)
    canvas.savefig(path, dpi=DPI)
    with Image.open(path) as image:
        image.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(path, optimize=True)
