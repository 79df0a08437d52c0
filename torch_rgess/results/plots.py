"""Pictures. They are made without pyplot, so those for a run folder need no display and leave its state alone."""

import io
import sys
import threading
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..errors import InputError
from ..mixtures.mixture import Mixture

POINTS, TRACES, PARAMETERS = 6000, 4, 6
COLOURS = np.array([*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2))])
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for the user's names, in which $ is only a dollar


class Picture(Figure):
    """A figure that a notebook shows without pyplot's help."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """Leave pyplot once shown as a cell's value, or a notebook would show it again at the end of the cell."""
        if (pyplot := sys.modules.get("matplotlib.pyplot")) is not None and "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}

    def in_pyplot(self) -> "Picture":
        """Become pyplot's current figure. Its windows belong to the main thread, so in another this does nothing."""
        if threading.current_thread() is threading.main_thread():
            from matplotlib import pyplot

            pyplot.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        return self


def chosen_labels(labels: list[str], names: Iterable[str] | None) -> list[str]:
    """The elements that ``names`` stand for, each an element or a whole site; by default the first few."""
    if names is None:
        return labels[:PARAMETERS]
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        matches = [label for label in labels if label == name or label.startswith(f"{name}[")]
        if not matches:
            raise InputError(f"There is no parameter {name!r} to plot. The first are: {', '.join(labels[:10])}.")
        chosen += matches
    if not chosen:
        raise InputError("names is empty. Name a parameter to plot, or leave it out.")
    return chosen


def corner(points: Tensor, labels: Sequence[str], modes: Tensor, masses: Sequence[float]) -> Picture:
    """A corner plot of ``[n, columns]`` points, coloured by their ``[n]`` modes."""
    values, numbers, count = points.double().numpy(), modes.numpy(), len(labels)
    side = max(1.7 * count + 0.8, 5)
    figure = Picture(figsize=(side, side), layout="constrained")
    grid = figure.add_gridspec(count, count)
    limits = [_limits(column) for column in values.T]
    present = np.unique(numbers)
    for row in range(count):
        for column in range(row + 1):
            axes = figure.add_subplot(grid[row, column], xlim=limits[column])
            if row == column:
                groups = [values[numbers == number, row] for number in present]
                colours = COLOURS[present % len(COLOURS)]
                axes.hist(groups, 50, range=limits[row], stacked=True, histtype="stepfilled", color=colours)
                axes.set_yticks([])
            else:
                colours = COLOURS[numbers % len(COLOURS)]
                axes.scatter(values[:, column], values[:, row], 4, colours, alpha=0.35, linewidths=0, rasterized=True)
                axes.set_ylim(limits[row])
                axes.set_ylabel(labels[row] if column == 0 else "", **LITERAL)
                axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.xaxis.set_major_locator(MaxNLocator(3))
            axes.set_xlabel(labels[column] if row == count - 1 else "", **LITERAL)
            axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize=8)
    if len(masses) > 1:
        marks = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in COLOURS[: min(len(masses), 10)]]
        titles = [f"mode {number}: {mass:.3f}" for number, mass in enumerate(masses[:10])]
        figure.legend(marks, titles, title="mass", loc="upper right", frameon=False)
    return figure


def traces(draws: Tensor, labels: Sequence[str], thin: int = 1, first: int = 0) -> Picture:
    """Trace plots of the first few chains of ``[chains, draws, columns]`` values."""
    figure, panels = _stacked(len(labels))
    steps = first + thin * np.arange(draws.shape[1])
    for axes, values, label in zip(panels, draws[:TRACES].double().numpy().T, labels, strict=True):
        axes.plot(steps, values, ".", markersize=2.5, alpha=0.7)  # lines would fill the gap between modes
        axes.set_ylabel(label, **LITERAL)
    panels[0].set_title(f"{min(len(draws), TRACES)} of the chains", fontsize=10)
    panels[-1].set_xlabel("draw")
    return figure


def warmup(history: list[dict]) -> Picture:
    """Each measurement against the step of warm-up, coloured by stage."""
    history = [entry for entry in history if entry["stage"] != "sample"]
    scales = {"inverse_temperature": "log", "log_density": "symlog"}
    keys = [*scales, "components", "jump_acceptance", "rejections_per_draw"]
    keys = [key for key in keys if any(key in entry for entry in history)]
    figure, panels = _stacked(max(len(keys), 1))
    stages = list(dict.fromkeys(entry["stage"] for entry in history))
    for axes, key in zip(panels, keys, strict=False):
        for colour, stage in zip(COLOURS, stages, strict=False):
            values = [entry.get(key, np.nan) if entry["stage"] == stage else np.nan for entry in history]
            axes.plot(values, "o-", color=colour, markersize=3, linewidth=1, label=stage)
        sizes = np.abs([entry[key] for entry in history if key in entry])
        axes.set_ylabel(key.replace("_", "\n", 1).replace("_", " "))
        axes.set_yscale(
            scales.get(key, "linear") if sizes.max() > 30 * max(sizes.min(), key == "log_density") else "linear"
        )
    if keys:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    else:
        panels[0].set_title("This run had no warm-up")
    panels[-1].set_xlabel("step of warm-up")
    return figure


def ellipses(z: Tensor, mixture: Mixture, labels: Sequence[str]) -> Picture:
    """The first two coordinates of ``[n, dim]`` unconstrained points, under each component's two-sd ellipse."""
    figure = Picture(figsize=(6, 4.5))
    axes = figure.subplots(gridspec_kw={"left": 0.14, "right": 0.97, "bottom": 0.12, "top": 0.92})
    axes.set_xlabel(labels[0], **LITERAL)
    values = z[:POINTS, :2].double().cpu().numpy()
    if mixture.dim == 1:
        grid = np.linspace(*_limits(values[:, 0]), 400)
        axes.hist(values[:, 0], 60, range=(grid[0], grid[-1]), density=True)
        axes.plot(grid, mixture.log_prob(z.new_tensor(grid)[:, None]).exp().cpu(), color=COLOURS[3])
        axes.set_title("Draws and the mixture's density")
        return figure
    angles = np.linspace(0, 2 * np.pi, 60)
    rings = 2 * mixture.leading(2).cpu().numpy() @ np.stack([np.cos(angles), np.sin(angles)])
    rings += mixture.means[:, :2, None].cpu().numpy()
    axes.plot(*values.T, ".", markersize=2, alpha=0.4)
    axes.plot(rings[:, 0].T, rings[:, 1].T, color=COLOURS[3], linewidth=1)
    axes.set(xlim=_limits(values[:, 0]), ylim=_limits(values[:, 1]))
    axes.set_ylabel(labels[1], **LITERAL)
    axes.set_title(f"Draws and the mixture's {len(mixture)} component(s), at 2 sd")
    return figure


def _stacked(rows: int) -> tuple[Picture, Any]:
    figure = Picture(figsize=(8, 1.3 * rows + 1), layout="constrained")
    return figure, figure.subplots(rows, sharex=True, squeeze=False)[:, 0]


def _limits(values: np.ndarray) -> tuple[float, float]:
    """A range that a few far draws do not flatten."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.001, 0.999]) if len(finite) else (0.0, 0.0)
    margin = 0.08 * (high - low) or max(0.5, 1e-3 * abs(high))
    return float(low - margin), float(high + margin)
