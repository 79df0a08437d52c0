"""Many quasi-Newton climbs at once. Like the kernel's ticks, each round tries one point for each climb."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...targets.density import Density
from .curvature import Curvature
from .peaks import Peaks

ARMIJO = 1e-4
TOLERANCE = 1e-3  # a climb has arrived when it expects to gain less log-density than this
FORWARD = 1e-4  # of an sd: long enough for a solver whose values are good to 1e-6
STRETCH, STRETCHES = 8, 3  # a thrifty climb must get high enough in so many more stretches of rounds like its last
SHOULDER = 5.0  # in log-density


class Summits(NamedTuple):
    x: Tensor  # [n, dim]
    log_p: Tensor  # [n]
    arrived: Tensor  # [n] False where the rounds ran out first
    # Where each climb came to within ``SHOULDER`` of its end. On a long ridge, that is anywhere along it.
    shoulder_x: Tensor
    shoulder_log_p: Tensor
    start_x: Tensor
    start_log_p: Tensor


def lowest_summit(dim: int) -> float:
    """The fall from the best at which one can matter. It makes up for that by being wide: e⁶ = 400 on each axis."""
    return 20.0 + 6 * dim


def gradient(density: Density, x: Tensor, scale: Tensor | None) -> tuple[Tensor, Tensor]:
    """log π and its gradient, by autograd or else by central differences; ``scale`` is ``[n, dim]``, a local sd."""
    if density.differentiable or scale is None:
        return density.with_gradient(x)
    eps = max(torch.finfo(density.target.dtype).eps, torch.finfo(density.target.value_dtype).eps)
    # The cube root of the rounding error balances it against the truncation error.
    step = (eps ** (1 / 3) * 4 * scale).maximum(16 * eps * x.abs())
    offsets = torch.diag_embed(step)
    points = torch.cat([x[:, None], x[:, None] + offsets, x[:, None] - offsets], 1)
    centre, up, down = density.explore(points.flatten(0, 1)).view(len(x), -1).split([1, x.shape[1], x.shape[1]], 1)
    central = (up - down) / (2 * step)
    one_sided = torch.where(up.isfinite(), up - centre, centre - down) / step  # beside a hard boundary
    return centre[:, 0], torch.where(central.isfinite(), central, one_sided)


def _tried(density: Density, x: Tensor, scale: Tensor | None, least: Tensor | float) -> tuple[Tensor, Tensor]:
    """``gradient``. Where it is dear, it is by forward differences, and only at rows whose log π reaches ``least``."""
    if density.differentiable or scale is None or not density.thrifty:
        return gradient(density, x, scale)
    log_p, slope = density.explore(x), torch.full_like(x, torch.nan)
    eps = max(torch.finfo(density.target.dtype).eps, torch.finfo(density.target.value_dtype).eps)
    step = (max(4 * eps**0.5, FORWARD) * scale).maximum(16 * eps * x.abs())
    wanted = ((log_p >= least) & log_p.isfinite())[:, None]
    for sign in (1, -1):  # backward, beside a hard boundary
        rows, axes = (wanted & ~slope.isfinite()).nonzero().T
        if len(rows):
            moves = sign * step[rows, axes]
            slope[rows, axes] = (
                density.explore(x[rows].scatter_add(1, axes[:, None], moves[:, None])) - log_p[rows]
            ) / moves
    return log_p, slope


def climb(density: Density, x: Tensor, inverse: Curvature, rounds: int, known: Peaks | None = None) -> Summits:
    """From ``[n, dim]`` starts. ``inverse`` is the first guess at each one's covariance, and is used up.

    A thrifty climb ends sooner: near the top of a ``known`` peak, or when it is far down and barely rising.
    """
    dim = x.shape[1]
    log_p, slope = _tried(density, x, inverse.sds(), -torch.inf)
    ends = Summits(
        x.clone(), log_p.clone(), torch.zeros_like(log_p, dtype=torch.bool), x.clone(), log_p.clone(), x, log_p
    )
    rows = (log_p.isfinite() & slope.isfinite().all(1)).nonzero()[:, 0]
    marks = log_p
    ends.log_p.fill_(-torch.inf)
    x, log_p, slope = x[rows], log_p[rows], slope[rows]
    inverse.keep(rows)
    direction = inverse.times(slope)
    # The first step is one guessed sd long, so that it stays in the basin where it started.
    step = (direction * slope).sum(1).rsqrt().clamp_max(1).nan_to_num(1.0)
    inverse.rescale(step.clamp_min(1e-6))
    direction, step = direction * step[:, None], torch.ones_like(step)
    failures, started, deadline = torch.zeros_like(rows), len(rows), rounds
    for count in range(rounds):
        if len(rows) == 0 or count >= deadline:
            break
        if density.thrifty:  # a long step would end where a bounded coordinate saturates, and there is no slope back
            step = step.minimum((density.target.reach / 4 / direction.abs()).amin(1))
        move = (step[:, None] * direction).nan_to_num(0.0, 0.0, 0.0)
        expected = (move * slope).sum(1)
        new_log_p, new_slope = _tried(density, x + move, inverse.sds(), log_p + ARMIJO * expected)
        gained = new_log_p - log_p
        accepted = (gained >= ARMIJO * expected) & new_slope.isfinite().all(1)
        change = torch.where(accepted[:, None], slope - new_slope, 0.0)
        curvature = (move * change).sum(1)
        inverse.update(move, change, curvature)
        x = torch.where(accepted[:, None], x + move, x)
        log_p, slope = torch.where(accepted, new_log_p, log_p), torch.where(accepted[:, None], new_slope, slope)
        direction = inverse.times(slope)
        # After a failure, the top of the parabola through what was seen. After a step that left most of the slope,
        # a longer one: down an exponential wall, Newton's steps would cover one unit each.
        back = (expected / (2 * (expected - gained))).nan_to_num(0.0).clamp(0.1, 0.5)
        onward = torch.where(curvature < 0.7 * expected, 2 * step.clamp_min(0.5), 1.0)
        step = torch.where(accepted, onward, step * back).clamp_max(1e3)
        failures = torch.where(accepted & (gained > 1e-2 * TOLERANCE), 0, failures + 1)
        flat = accepted & (inverse.promise(slope, direction) < TOLERANCE) & (gained < TOLERANCE)
        finished = (flat & (failures > 0)) | (failures >= 12 + dim // 8) | (x.abs().amax(1) > 1e30)
        if density.thrifty:
            finished |= flat if known is None else flat | known.holds(x, log_p)
        ends.x[rows], ends.log_p[rows], ends.arrived[rows] = x, log_p, finished
        if density.thrifty and count % STRETCH == STRETCH - 1:
            best = ends.log_p.max() if known is None else known.log_p[known.log_mass.argmax()]
            finished |= log_p + STRETCHES * (log_p - marks[rows]) < best - lowest_summit(dim)
            marks = ends.log_p.clone()
        risen = log_p > ends.shoulder_log_p[rows] + SHOULDER
        ends.shoulder_x[rows[risen]], ends.shoulder_log_p[rows[risen]] = x[risen], log_p[risen]
        if finished.any():
            left = (~finished).nonzero()[:, 0]
            rows, x, log_p, slope, direction, step, failures = (
                field.index_select(0, left) for field in (rows, x, log_p, slope, direction, step, failures)
            )
            inverse.keep(left)
            # The slower half gets as long again; the last of them are mostly lost. Thrifty ones go by their pace.
            if len(rows) < started / 2 and not density.thrifty:
                deadline = min(deadline, 2 * count + 10)
    return ends
