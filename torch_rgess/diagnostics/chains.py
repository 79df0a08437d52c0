"""R-hat and effective sample sizes, for ``[columns, chains, draws]`` on any device.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as in ArviZ, and for nested
R-hat those of Margossian et al. (2024).
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support import devices
from ..support.chunks import map_chunks

MIN_DRAWS = 4  # each half of a chain needs two for a variance
HIGH_ESS = 1.3  # the factor by which the ESS of a few short chains may be too high
CPU_VALUES, GPU_VALUES = 2**17, 2**22
STATISTICS = ("q5", "median", "q95", "ess_bulk", "ess_tail", "ess_mean", "r_hat")


def split(draws: Tensor) -> Tensor:
    """Each chain's halves as chains of their own."""
    half = draws.shape[2] // 2
    return torch.cat([draws[..., :half], draws[..., draws.shape[2] - half :]], 1)


def r_hat(draws: Tensor) -> Tensor:
    within, between = _variances(draws)
    return ((draws.shape[2] - 1) / draws.shape[2] + between / within).sqrt()


def nested_r_hat(means: Tensor, variances: Tensor, superchains: int) -> Tensor:
    """Nested R-hat from each chain's mean and variance, ``[chains, columns]``. Neighbours make a superchain."""
    size = len(means) // superchains
    means, variances = (field[: size * superchains].unflatten(0, (superchains, size)) for field in (means, variances))
    within = variances.mean(1) + (means.var(1) if size > 1 else 0)
    return (1 + means.mean(1).var(0) / within.mean(0)).sqrt()


def ess(draws: Tensor) -> Tensor:
    """The effective sample size, by Geyer's initial monotone sequence on autocorrelations pooled over the chains."""
    _, chains, length = draws.shape
    means = draws.mean(2, keepdim=True)
    covariance = _autocovariance(draws - means)
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + (means.var(1) if chains > 1 else 0)
    rho = 1 - (within - covariance) / total
    rho[:, 0] = 1
    last = max((length - 3) // 2, 0)
    even, odd = rho[:, 0 : 2 * last + 2 : 2], rho[:, 1 : 2 * last + 2 : 2]
    pairs = even + odd
    stop = (pairs > 0).cumprod(1).sum(1, keepdim=True).clamp_max(last)
    counted = torch.arange(last + 1, device=draws.device) < stop
    closing = even.gather(1, stop)
    closing = torch.where(pairs.gather(1, stop) >= 0, closing, closing.clamp_min(0))[:, 0]
    time = 2 * torch.where(counted, pairs.cummin(1).values, 0.0).sum(1) - 1 + closing
    effective = chains * length / time.clamp_min(1 / math.log10(chains * length))
    return torch.where(total[:, 0] > 0, effective, float(chains * length))  # a constant has no Monte Carlo error


def describe(draws: Tensor, precise: torch.dtype) -> dict[str, Tensor]:
    """``STATISTICS`` for each column; the last four are NaN with too few draws."""
    enough = draws.shape[2] >= MIN_DRAWS
    halves = split(draws) if enough else draws
    size = halves[0].numel()
    # The normal score of each rank, halves included, since tied draws share the mean of their ranks.
    ranks = torch.arange(2 * size, dtype=precise, device=draws.device) / 2 + 1
    scores = (2 * (ranks - 3 / 8) / (size + 1 / 4) - 1).erfinv().mul(math.sqrt(2)).float()
    # A few columns at a time stay in the cache, and bound the memory.
    together = max((GPU_VALUES if devices.is_accelerator(draws.device) else CPU_VALUES) // size, 1)
    rows = map_chunks(partial(_described, scores=scores), draws, halves, rows=together)
    return dict(zip(STATISTICS, rows.T, strict=True))


def of_all_chains(sample: Tensor, means: Tensor, sd: Tensor) -> dict[str, Tensor]:
    """``describe`` for a ``sample`` of the chains, with the ESS of all those whose ``means`` are ``[chains, columns]``.

    A chain that stuck may be outside the sample. If the means scatter significantly more than the sample's ESS allows,
    their scatter gives the ESS.
    """
    table, count = describe(sample, sd.dtype), len(means)
    if count == sample.shape[1]:
        return table
    sizes = {name: table[name] * count / sample.shape[1] for name in ("ess_bulk", "ess_tail", "ess_mean")}
    between = count * sd.square() / means.var(0)
    scattered = sizes["ess_mean"] > between * (HIGH_ESS + 5 * math.sqrt(2 / (count - 1)))
    return table | {name: size.minimum(between).where(scattered, size) for name, size in sizes.items()}


def _described(whole: Tensor, halves: Tensor, scores: Tensor) -> Tensor:
    values = halves.flatten(1)
    ordered, order = _sort(values)
    everything = ordered if whole.numel() == halves.numel() else _sort(whole.flatten(1))[0]  # halves omit a middle draw
    low, median, high = (_quantile(everything, share) for share in (0.05, 0.5, 0.95))
    if whole.shape[2] < MIN_DRAWS:
        return torch.cat([low, median, high, low.new_full((len(low), 4), torch.nan)], 1)
    bulk = _normal_scores(ordered, order, scores)
    folded = _normal_scores(*_sort((values - _quantile(ordered, 0.5)).abs()), scores)
    scaled = ((values - median) / (ordered[:, -1:] - ordered[:, :1]).clamp_min(1e-30)).float()
    series = torch.cat([bulk, (values <= low).float(), (values <= high).float(), scaled])
    sizes = ess(series.view(-1, *halves.shape[1:])).view(4, -1, 1).to(low)
    mixing = r_hat(torch.cat([bulk, folded]).view(-1, *halves.shape[1:])).view(2, -1, 1).amax(0).to(low)
    return torch.cat([low, median, high, sizes[0], sizes[1:3].amin(0), sizes[3], mixing], 1)


def _variances(draws: Tensor) -> tuple[Tensor, Tensor]:
    means = draws.mean(2, keepdim=True)
    return (draws - means).square().sum(2).mean(1) / (draws.shape[2] - 1), means[..., 0].var(1)


def _autocovariance(centred: Tensor) -> Tensor:
    """The autocovariances, ``[columns, lags]``, averaged over the chains."""
    columns, chains, length = centred.shape
    if length > 256:
        power = torch.view_as_real(torch.fft.rfft(centred, 2 * length)).square().sum((1, 3))
        return torch.fft.irfft(power, 2 * length)[:, :length] / (chains * length)
    # For short chains a Gram matrix is faster. With its rows shifted, each diagonal becomes a column.
    gram = pad((centred.mT @ centred).triu(), (0, 0, 0, 1)).flatten(1)
    return gram.view(columns, length, length + 1).sum(1)[:, :length] / (chains * length)


def _sort(values: Tensor) -> tuple[Tensor, Tensor]:
    if devices.is_accelerator(values.device):
        return values.sort()
    # On a CPU, NumPy sorts numbers four times as fast as it orders them, and torch is slower still. So each value
    # carries its place in its last bits. Values that differ in no others may come out of order, which is checked.
    keys, bits = (values - values[:, :1]).double(), 2 ** (values.shape[1] - 1).bit_length() - 1
    finite = bool(keys.sum().isfinite())
    places = keys.view(torch.long).bitwise_and_(~bits).bitwise_or_(torch.arange(values.shape[1], device="cpu"))
    places.numpy().view("float64").sort()
    ordered = values.gather(1, order := places.bitwise_and_(bits).clamp_max_(values.shape[1] - 1))
    if not (finite and (ordered.numpy()[:, 1:] >= ordered.numpy()[:, :-1]).all()):
        order = torch.from_numpy(values.numpy().argsort())
        ordered = values.gather(1, order)
    return ordered, order


def _quantile(ordered: Tensor, share: float) -> Tensor:
    position = share * (ordered.shape[1] - 1)
    return torch.lerp(ordered[:, math.floor(position)], ordered[:, math.ceil(position)], position % 1)[:, None]


def _normal_scores(ordered: Tensor, order: Tensor, scores: Tensor) -> Tensor:
    size = ordered.shape[1]
    places = torch.arange(size, dtype=torch.int32, device=ordered.device)
    steps = (ordered[:, 1:] != ordered[:, :-1]).int()
    # The first and the last place of each value's ties, the latter counted from the end.
    first, last = (pad(each, (1, 0)).mul_(places).cummax(1).values for each in (steps, steps.flip(1)))
    twice_rank = (first - last.flip(1)).add_(size - 1)
    ranked = scores.index_select(0, twice_rank.flatten()).view_as(order)
    return torch.empty_like(ranked).scatter_(1, order, ranked)
