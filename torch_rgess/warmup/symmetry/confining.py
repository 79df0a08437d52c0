"""Choosing the cell that a run keeps to, and bringing points into it."""

import numpy as np
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...symmetry.cell import Cell, in_usual_order
from ...symmetry.chart import Chart
from ...symmetry.group import Group, TooLarge, sign_flips, whole
from ...symmetry.images import imaged, moments
from ..context import Context
from .trial import unevenness


def cell_around(chart: Chart, generators: Tensor, peak: Mixture) -> Cell | None:
    """Of the whole group or else of its sign flips, unless the peak is most of its own copies under either.

    That is so for the main mode of a row of equal wells. A cell would be a thin wedge of it, and harder to fit.
    """
    try:
        if (cell := _worthwhile(chart, generators, peak)) is not None:
            return cell
        flips = sign_flips(Group(whole(generators.cpu().numpy()), chart.size))
        return _worthwhile(chart, generators.new_tensor(np.stack(flips)[:, : chart.size]), peak) if flips else None
    except TooLarge:
        return None


def _worthwhile(chart: Chart, generators: Tensor, peak: Mixture) -> Cell | None:
    usual = in_usual_order(generators, chart.to_y(peak.means)[0])
    mean, sd = moments(imaged(peak, chart, usual[None]), chart)
    cell = Cell.around(chart, generators, mean, sd)
    return cell if cell.overlap(mean) ** 2 <= cell.order else None


def brought_in(context: Context, x: Tensor, log_p: Tensor) -> tuple[Tensor, bool]:
    """``[n, dim]`` points folded into the cell, and whether that changed the log-density of any with mass."""
    target = context.density.target
    if target.cell is None:
        return x, False
    moved, folded = target.cell.outside(x), target.folded(x)
    return folded, unevenness(context, folded[moved], log_p[moved], log_p.max())


def across_walls(context: Context, mixture: Mixture, cell: Cell) -> tuple[Tensor, Tensor]:
    """The mixture's draws that fall outside the cell, folded back, with their log-densities.

    Mass across a wall comes back into the cell somewhere else, where no climb ends and no chain could walk to.
    """
    x = mixture.sample(2 * context.population, context.generator)
    x = context.density.target.folded(x[cell.outside(x)])
    return x, context.density.explore(x) if len(x) else x[:, 0]


def is_uneven(context: Context, x: Tensor, log_p: Tensor) -> bool:
    """Whether the log-density at these points differs in other copies, picked at random."""
    target = context.density.target
    assert target.cell is not None
    return unevenness(context, target.imaged(x, target.cell.pick(len(x), context.generator)), log_p, log_p.max())
