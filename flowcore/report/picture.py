"""Draws one chart as a PNG file."""

import textwrap
from pathlib import Path

import matplotlib
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from flowcore.report.charts import Chart, reduced
from flowcore.terminal import printable


@matplotlib.rc_context({"text.parse_math": False, "text.usetex": False})
def save_picture(chart: Chart, path: Path) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplots()
    x, y = chart.x, chart.y
    if chart.image is not None and chart.colours:
        scale = chart.colours.scale
        image = axes.imshow(
            reduced(chart.image).T,
            cmap=LinearSegmentedColormap.from_list("", list(chart.colours.anchors), 255),
            vmin=scale.start,
            vmax=scale.stop,
            extent=(x.start, x.stop, y.start, y.stop),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
        figure.colorbar(image, label=scale.label, aspect=40)
    else:
        for each in chart.series:
            axes.plot(each.x, each.y, "o", color=each.colour, ms=each.size, label=each.label)
        axes.set_aspect("equal")
        figure.legend(loc="outside lower center", ncols=2)
    axes.set(xlim=(x.start, x.stop), ylim=(y.start, y.stop), xlabel=x.label, ylabel=y.label)
    for axis, scale in ((axes.xaxis, x), (axes.yaxis, y)):
        axis.set_ticks(*zip(*scale.ticks(8), strict=True))
    axes.set_title(textwrap.fill(printable(chart.title), 90))
    figure.savefig(path, format="png", dpi=120)
