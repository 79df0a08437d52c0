"""Climbs that were stopped by a place where the function fails, on their way to a summit within it."""

import torch

from ..context import Context
from .peaks import Peaks
from .slopes import gradient

TRIED = 8  # the highest such ends
BACK = 4.0  # widths, between the points that the parabola goes through
MATTERS = 6.0  # the fall from the heaviest summit, within which a hidden one could hold mass


def hidden_summits(context: Context, peaks: Peaks) -> list[str]:
    """A doubt, if the parabola through a climb's last stretch tops out high, at a point that fails."""
    density, target = context.density, context.density.target
    rows = (~peaks.level).nonzero()[:, 0]
    if not len(rows):
        return []
    ends = peaks.select(rows[peaks.log_p[rows].argsort(descending=True, stable=True)[:TRIED]])
    x, factors = ends.mixture.means, ends.mixture.factors
    rise = (factors.mT @ gradient(density, x, factors.norm(dim=2))[1][..., None]).nan_to_num(0.0, 0.0, 0.0)
    step = BACK * (factors @ torch.nn.functional.normalize(rise, dim=1))[..., 0]
    near, far = density.explore(torch.cat([x - step, x - 2 * step])).view(2, -1)
    slope, bend = (3 * ends.log_p - 4 * near + far) / 2, 2 * near - ends.log_p - far
    reach = (slope / bend).where(bend > 0, 100.0).clamp(0, 100)  # in steps
    high = ends.log_p + reach * (slope - bend * reach / 2) > peaks.log_p[peaks.log_mass.argmax()] - MATTERS
    tops = (x + reach[:, None] * step)[high]
    with target.noting() as calls:
        density.explore(tops)
    failed = [each.z[each.failed] for each in calls if each.failed.any()]
    if not failed:
        return []
    return [
        f"The log-density rises toward {density.show(failed[0][:1])}, where the function fails, so a mode may be lost "
        "there. Mend the function, or exclude that region by bounds or the prior."
    ]
