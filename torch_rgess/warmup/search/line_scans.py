"""Line scans: starts from sweeping one coordinate of a maximum over its whole range, with the others held.

An optimisation from a random start needs every coordinate to be right at once. At a good maximum most already are, and
one or two are wrong: a location, a sign, a frequency. A periodogram is the special case.
"""

import math

import torch
from torch import Tensor

from ...support.chunks import map_chunks
from ...support.randomness import log_uniform, uniform
from .optimisation import largest_fall
from .proposals import RoundInputs, Starts, rank_within

WORK = 2**29  # elements for one round's sweeps
MAX_BASES = 64
PILOT = 64  # points on a line, to see how rugged it is
PER_MAXIMUM, MAX_POINTS = 64, 2048  # then, for each local maximum that the pilot saw; and in all
TYPICAL = 300  # points that a line takes, for planning
NEARBY = 0.25  # the share of a line's points that spread outward from the maximum, and not over the start's range


def choose_bases(inputs: RoundInputs) -> Tensor:
    """The maxima to sweep through: heavy ones first, but those that have been swept make way for others."""
    maxima, budget = inputs.maxima, inputs.budget
    count = min(max(inputs.rows_for(WORK) // (TYPICAL * budget.dim), 2), MAX_BASES, len(maxima))
    if budget.stops_early:  # lines through a maximum that is far down are rugged, and so costly
        count = min(count, int((maxima.log_p > maxima.log_p.max() - largest_fall(budget.dim)).sum()))
    rank = maxima.log_mass.argsort(descending=True).argsort()
    # An exponential race: each maximum's chance goes as 1 / ((rank + 1) (scans + 1))².
    times = -uniform((len(maxima),), maxima.log_p, inputs.generator).log() * ((rank + 1) * (maxima.scans + 1)).square()
    return times.topk(count, largest=False).indices


def scan_starts(inputs: RoundInputs, bases: Tensor, count: int) -> Starts:
    budget, device = inputs.budget, bases.device
    lines = torch.cartesian_prod(bases, torch.arange(budget.dim, device=device))  # [lines, (base, axis)]
    affordable = max(inputs.rows_for(WORK) // (2 * PILOT), 8)
    lines = lines[uniform((len(lines),), inputs.region.scale, inputs.generator).argsort()[:affordable]]
    line, value, log_p = _swept(inputs, lines, torch.full((len(lines),), PILOT, device=device))
    seen = torch.bincount(line[_local_maxima(line, log_p)], minlength=len(lines))
    finer = _swept(inputs, lines, ((seen - 1).clamp_min(0) * PER_MAXIMUM).clamp_max(MAX_POINTS))
    line, value, log_p = _along_lines(*map(torch.cat, zip((line, value, log_p), finer, strict=True)))

    tops = _local_maxima(line, log_p)
    line, value, log_p = line[tops], value[tops], log_p[tops]
    # Each line's best few have a chance, and the best of all a better one. A race varies them between rounds.
    fall = inputs.maxima.log_p[lines[line, 0]] - log_p
    ranks = (rank_within(line, -fall) + 1) * (fall.argsort().argsort() + 1).sqrt()
    order = (-uniform((len(line),), fall, inputs.generator).log() * ranks.square()).argsort()
    order = order[: max(inputs.rows_for(WORK // 16), 4 * count)]
    x, base = _points(inputs, lines[line[order]], value[order]), lines[line[order], 0]
    if len(x):
        owner = inputs.maxima.owners(x, log_p[order])
        new = ((owner != base) & ~torch.isin(owner, inputs.settled)).nonzero()[:count, 0]
        x, base = x[new], base[new]
    return Starts(x, inputs.maxima.mixture.factors[base], base)


def _swept(inputs: RoundInputs, lines: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The line, the coordinate's value and the log-density of ``counts`` jittered points on each line, in order."""
    region, mixture, target = inputs.region, inputs.maxima.mixture, inputs.density.target
    generator, like = inputs.generator, region.scale
    line = torch.repeat_interleave(counts)
    if len(line) == 0:
        return line, like[:0], like[:0]
    base, axis = lines[line].T
    number = torch.arange(len(line), device=line.device) - (counts.cumsum(0) - counts)[line]
    u = (number + uniform((len(line),), like, generator)) / counts[line]

    # Over the start's range or up to three times it, by a logistic's quantiles, which are even between two bounds.
    widths = log_uniform(1, 3, (len(lines),), like, generator)[line] ** region.reach.isinf()[axis]
    share = ((u - NEARBY) / (1 - NEARBY)).clamp(1e-9, 1 - 1e-9)
    across = region.centre[axis] + widths * region.scale[axis] * share.logit() / math.log(0.84 / 0.16)
    if target.space.period is not None:
        across = torch.where(
            target.space.period.isfinite()[axis], region.centre[axis] + target.space.period[axis] * share, across
        )
    # Outward on both sides, evenly in the log of the distance, from the maximum's own width to the start's.
    side, here = 2 * u / NEARBY - 1, mixture.means[base, axis]
    sd = mixture.whiteners.norm(dim=1)[base, axis].reciprocal()
    farthest = region.scale[axis].maximum(30 * sd).minimum(region.reach[axis])
    value = torch.where(u < NEARBY, here + side.sign() * sd * (farthest / sd) ** side.abs(), across)

    explore, step = inputs.density.explore, max(2**20 // inputs.budget.dim, 1)
    log_p = map_chunks(lambda *piece: explore(_points(inputs, *piece)), lines[line], value, rows=step)
    return _along_lines(line, value, log_p)


def _points(inputs: RoundInputs, lines: Tensor, values: Tensor) -> Tensor:
    return inputs.maxima.mixture.means[lines[:, 0]].scatter(1, lines[:, 1:], values[:, None])


def _along_lines(line: Tensor, value: Tensor, log_p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    order = value.argsort(stable=True)
    order = order[line[order].argsort(stable=True)]
    return line[order], value[order], log_p[order]


def _local_maxima(line: Tensor, log_p: Tensor) -> Tensor:
    """Which points are local maxima along their lines. An end counts if the density still rises toward it."""
    before = (log_p > log_p.roll(1)) | (line != line.roll(1))
    after = (log_p >= log_p.roll(-1)) | (line != line.roll(-1))
    return before & after & log_p.isfinite()
