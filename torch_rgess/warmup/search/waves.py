"""Looking for modes: climbs and tempering, round after round until what holds mass has been found twice."""

from dataclasses import replace

import torch
from torch import Tensor

from ...mixtures.grouping import sum_by
from ...mixtures.mixture import Mixture, concatenate
from ...support.randomness import normal, permutation, uniform
from ...targets.starting import spread
from ..state import Context, Found, Warmup
from ..weigh import RELIABLE, Weighed, weigh
from . import tempering
from .climbs import Summits, climb
from .laplace import Peaks, find_peaks, owners

WIDTHS = (1.0, 1.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0)  # of the user's start, in the shares that climbs get
SURVEY_WORK = 2**25  # elements that the target may compute for one survey: some tens of milliseconds
MAX_WAVES = 12
RUGGED = 12  # summits, however slight: a surface with this many is likely to hide more
MAX_ROUNDS = 3
UNCONFIRMED = 0.03  # the mass that may lie in modes which only one search has found


def climb_stage(context: Context, state: Warmup) -> Warmup:
    """Climb from the start and its widened copies, then from around each summit for as long as new ones turn up."""
    target = context.density.target
    centre, scale = _start(context, state)
    target.window = None  # a climb may go round an angle's seam
    peaks: Peaks | None = None
    ends = []
    x, axes = _first_wave(context, state, centre, scale)
    origins = torch.full((len(x),), -1, device=x.device)
    patience = 1  # waves in a row that may find nothing
    for _ in range(MAX_WAVES):
        summits = climb(context.density, x, axes, rounds=min(60 + 6 * context.dim, 1500))
        target.window = state.window
        *fields, origins = context.group.join(target.turned(summits.x), *summits[1:], origins)
        target.window = None
        ends.append((Summits(*fields), origins))
        before, peaks = peaks, _add_peaks(context, ends[-1][0], peaks, scale)
        if peaks is not None and (spikes := peaks.unresolved(target.dtype)).any():
            if spikes[peaks.log_mass.argmax()] and not state.cautions:
                place = context.density.show(peaks.mixture.means[peaks.log_mass.argmax()][None])
                caution = (
                    f"A spike at {place} is too narrow for {target.dtype} to resolve, and was left out as an artefact "
                    "of rounding. If it is the tip of a funnel, a non-centred parameterisation will sample faster."
                )
                state = replace(state, cautions=[caution])
            peaks = None if spikes.all() else peaks.select(~spikes)
        if peaks is None or context.hurry:
            break
        log_mass = peaks.log_mass
        if before is None:
            patience = min(1 + int(peaks.level.sum()) // RUGGED, 4)
        else:
            # A wave that still finds mass shows that basins can be small, so it takes a longer lull to stop.
            news = (log_mass.softmax(0) * peaks.level)[len(before.mixture) :].sum() > 0.005
            patience = min(patience + 2, 4) if news else patience - 1
            if patience == 0:
                break
        x, axes, origins = _next_wave(context, peaks, log_mass, centre, scale)
    target.window = state.window

    found, light = state.found, False
    if peaks is not None:
        hits = sum(_hits(peaks, summits, origins) for summits, origins in ends)
        assert isinstance(hits, Tensor)
        mixture = peaks.mixture.replace(df=torch.full_like(peaks.log_p, context.max_df))
        weighed = weigh(context, _joined(found, mixture, hits))
        if weighed is not None:
            found = weighed.found
            light = weighed.efficiency > RELIABLE and state.rounds == 0 and int(peaks.level.sum()) < RUGGED
    # Later rounds temper from nearer the start, where the first may have been too thinly spread.
    scales = [_widened(context, scale, width) for width in (30.0, 10.0, 3.0, 1.0, 0.3)[state.rounds :]]
    if found is not None:
        covering = (found.mixture.means - centre).abs() + 3 * found.mixture.factors.norm(dim=2)
        scales[0] = scales[0].maximum(covering[found.mixture.weights > 1e-4].amax(0).minimum(target.reach))
    particles = tempering.begin(context, centre, scales, (state.x, state.log_p), light)
    metrics = {"components": 0.0 if found is None else len(found.mixture)}
    return replace(state, stage="temper", found=found, tempering=particles, metrics=metrics)


def temper_stage(context: Context, state: Warmup) -> Warmup:
    """One temperature. Each rank tempers on its own, and counts as a witness of its own."""
    particles = state.tempering
    assert particles is not None
    if particles.beta < 1:
        particles = tempering.step(context, particles)
    metrics = {
        "inverse_temperature": particles.beta,
        "components": len(particles.mixture),
        "log_density": float(particles.log_p[-1].median()),
    }
    (unfinished,) = context.group.total(particles.beta < 1)
    return replace(state, stage="temper" if unfinished else "join", tempering=particles, metrics=metrics)


def join_stage(context: Context, state: Warmup) -> Warmup:
    """Weigh what the climbs and the tempering found together, and decide whether to look again."""
    assert state.tempering is not None
    found = state.found
    for mixture in context.group.gather(tempering.components(context, state.tempering)):
        found = _joined(found, mixture, torch.ones_like(mixture.weights)[:, None])
    assert found is not None
    state = replace(state, tempering=None, found=found, rounds=state.rounds + 1, stage="settle", count=0, metrics={})
    weighed = weigh(context, found)
    if weighed is None:
        return state
    state = _with_seams_moved(context, replace(state, found=weighed.found), weighed)
    assert state.found is not None
    found = state.found
    modes = context.modes_of(found.mixture)
    witnesses = (sum_by(modes, found.hits) > 0).sum(1)
    unconfirmed = float(sum_by(modes, found.mixture.weights)[witnesses < 2].sum())
    if unconfirmed < UNCONFIRMED:
        return state
    if state.rounds < MAX_ROUNDS and not context.hurry:
        return replace(state, stage="climb")
    doubt = (
        f"Independent searches disagree: {unconfirmed:.0%} of the mass is in modes that only one of them found, so "
        f"others may have been missed. Raise exploration (now {context.effort:g}), or give an init that covers them."
    )
    return replace(state, doubts=[*state.doubts, doubt])


def _start(context: Context, state: Warmup) -> tuple[Tensor, Tensor]:
    return spread(context.group.join(state.x[:: max(len(state.x) // 2048, 1)])[0])


def _widened(context: Context, scale: Tensor, width: Tensor | float) -> Tensor:
    return (scale * width).minimum(context.density.target.reach.maximum(scale))


def _climbs(context: Context, share: float) -> int:
    """This rank's number: 256 in all, less where each holds a large matrix or pays 2d rows for a gradient."""
    count = min(256, 2**20 // context.dim**2)
    if not context.density.differentiable:
        count = min(count, max((512 if context.density.target.pointwise else 4096) // context.dim, 16))
    return max(round(max(count, 16) * share * context.effort / context.group.size), 4)


def _first_wave(context: Context, state: Warmup, centre: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    count = _climbs(context, 1.0)
    order = permutation(len(state.x), context.generator)
    x = state.x[order[torch.arange(count, device=order.device) % len(order)]]
    widths = x.new_tensor(WIDTHS).repeat_interleave(2).repeat(count)[:count, None]  # both witnesses get each width
    scales = _widened(context, scale, widths)
    noise = normal(x.shape, x, context.generator)
    own = (widths == 1) & (torch.arange(count, device=x.device) < len(state.x.unique(dim=0)))[:, None]
    x = torch.where(own, x, centre + scales * noise)
    # A user who knows of a mode may have put just one start there: the highest and the farthest always climb.
    if state.rounds == 0:
        few = min(max(count // 32, 1), len(state.x))
        special = [state.log_p.topk(few).indices, ((state.x - centre) / scale).norm(dim=1).topk(few).indices]
        x = torch.cat([x, state.x[torch.cat(special)]])
        scales = torch.cat([scales, scale.expand(2 * few, -1)])
    return x, torch.diag_embed(scales / 3)


def _next_wave(
    context: Context, peaks: Peaks, log_mass: Tensor, centre: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Starts around the summits, and the places that the summits explain least among many more that are tried.

    In many dimensions a narrow mode's basin is a ten-thousandth of the space around a wide one: too little for a few
    hundred climbs, but a value alone is cheap, and one far above what the known modes predict gives the basin away.
    """
    count, density, mixture = _climbs(context, 0.5), context.density, peaks.mixture
    rows = (
        2**10
        if density.target.pointwise
        else 2**13
        if density.target.opaque
        else SURVEY_WORK // (density.cost.work + 1)
    )
    rows = round(min(max(rows, 2**10), 2**11 * context.dim**2, 2**16) * context.effort / context.group.size)
    shares = (log_mass / 4).softmax(0)
    middle = shares @ mixture.means
    apart = (shares @ (mixture.means - middle).square()).sqrt().maximum((middle - centre).abs())
    known = mixture.reweighted(log_mass.softmax(0))

    # Three quarters of the survey: at 0.3 to 3 times the start's scale, or how far the summits are from it and from
    # each other, as a whole or axis by axis. The rest: at 1.5 to 100 of a summit's own sds.
    scales = torch.stack([scale, apart, apart.square().mean().sqrt().expand_as(apart)]).repeat(rows // 4 + 1, 1)
    widths = 0.3 * 10 ** uniform((len(scales), 1), centre, context.generator)
    scales = _widened(context, scales, widths)
    wide = torch.lerp(centre, middle, uniform(widths.shape, centre, context.generator))
    wide = wide + scales * normal(scales.shape, centre, context.generator)
    origins = mixture.reweighted(shares).pick(max(rows // 4, count), context.generator)
    sds = mixture.factors.norm(dim=2)
    widths = 1.5 * 66 ** uniform((len(origins), 1), centre, context.generator).square()
    widths = widths.minimum((density.target.reach / sds).amin(1, keepdim=True)[origins])
    noise = widths * normal((len(origins), context.dim), centre, context.generator)
    near = mixture.means[origins] + mixture.colour(origins, noise)

    x = torch.cat([near, wide])
    log_p, predicted = density.explore(x), known.log_prob(x) - known.log_prob(mixture.means).max()
    # As a share of the predicted fall, or the farthest points would win wherever tails are heavier than a Gaussian's.
    surprise = (log_p - peaks.log_p.max() - predicted) / (context.dim - predicted)
    surprise[: count // 2] = torch.inf  # half the climbs start unselected
    chosen = surprise.nan_to_num(-torch.inf).topk(count).indices
    nearest = known.assign(x[chosen])
    # A third of the way to the nearest summit, in its own shape, is the first guess at an sd.
    stretch = (known.distances(x[chosen]).gather(0, nearest[None])[0] / context.dim).sqrt() / 3
    return x[chosen], mixture.factors[nearest] * stretch.clamp_min(1)[:, None, None], nearest


def _add_peaks(context: Context, summits: Summits, known: Peaks | None, scale: Tensor) -> Peaks | None:
    limit = context.max_components
    if not context.density.differentiable:
        limit = min(limit, max(round(context.effort * 2**14) // context.dim**2, 4))
    peaks = context.group.decide(lambda: find_peaks(context.density, summits, known, scale, limit, context.generator))
    return None if peaks is None else Peaks(*peaks)


def _hits(peaks: Peaks, summits: Summits, origins: Tensor) -> Tensor:
    """``[K, 2]``: arrivals of the even and the odd climbs. Falling back to the summit of departure is no evidence."""
    owner = owners(peaks, summits.x, summits.log_p)
    cell = 2 * owner + torch.arange(len(owner), device=owner.device) % 2
    counts = torch.bincount(cell[(owner >= 0) & (owner != origins)], minlength=2 * len(peaks.mixture))
    return counts.view(-1, 2).to(peaks.log_p)


def _joined(found: Found | None, mixture: Mixture, hits: Tensor) -> Found:
    if found is None:
        return Found(mixture, hits)
    return Found(concatenate([found.mixture, mixture], [1.0, 1.0]), torch.block_diag(found.hits, hits))


def _with_seams_moved(context: Context, state: Warmup, weighed: Weighed) -> Warmup:
    """Cut each angle's circle where there is least mass, so that a mode on the user's seam becomes one piece."""
    target = context.density.target
    if target.period is None or state.window is None:
        return state
    assert state.found is not None
    angle = target.period.isfinite()
    cuts = torch.linspace(0, 1, 33, dtype=state.x.dtype, device=state.x.device)[:-1]
    turns = ((weighed.x - state.window) / target.period)[:, angle]
    # A von Mises window: about a twentieth of a turn wide, with tails that point to the middle of an empty arc.
    nearness = 10 * (2 * torch.pi * (turns[..., None] - cuts)).cos()
    emptiest = (weighed.log_weights[:, None, None] + nearness).logsumexp(0).argmin(1)
    window = state.window.clone()
    window[angle] += cuts[emptiest] * target.period[angle]
    target.window = window
    mixture = state.found.mixture.replace(means=target.turned(state.found.mixture.means))
    return replace(state, window=window, x=target.turned(state.x), found=Found(mixture, state.found.hits))
