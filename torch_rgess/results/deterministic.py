"""The table's rows for deterministic sites, from the kept draws. They have no part in the verdict."""

from dataclasses import replace

import torch
from torch import Tensor

from ..diagnostics import chains
from ..diagnostics.report import SHOWN, SUPERCHAINS, Report
from ..diagnostics.running import MIN_CHAINS, values_each
from ..targets.sites import Site
from .draws import Draws


def with_deterministic(report: Report, draws: Draws, sites: list[Site]) -> Report:
    """The report, with a row for each element of these sites unless it has them already."""
    missing = [site for site in sites if site.size and site.labels()[0] not in report.table]
    if not missing or not report.table or not len(draws):
        return report
    table, each = dict(report.table), values_each(sum(site.size for site in sites))
    for site in missing:
        columns = _statistics(draws, site, each)
        rows = torch.stack([columns[name] for name in SHOWN], 1).tolist()
        table |= {label: dict(zip(SHOWN, row, strict=True)) for label, row in zip(site.labels(), rows, strict=True)}
    return replace(report, table=table)


def _statistics(draws: Draws, site: Site, each: int) -> dict[str, Tensor]:
    """Moments of all the draws, and the rest from an even spread of chains that hold about ``each`` draws."""
    parts, (origin, *sums) = list[Tensor](), torch.zeros(3, site.size, dtype=torch.float64, device="cpu")
    for block in draws.blocks(f"site/{site.name}"):
        count, values = len(block), block.reshape(*block.shape[:2], site.size).double()
        origin = origin if parts else values[0, 0].nan_to_num(0.0, 0.0, 0.0)
        centred = values - origin
        sums = [sums[0] + centred.sum(1), sums[1] + centred.square_().sum((0, 1))]
        parts.append(values[:: -(-count // max(each // len(draws), MIN_CHAINS))].permute(2, 0, 1).clone())
    sample, total = torch.cat(parts, 2), count * len(draws)
    mean = (means := sums[0] / len(draws)).mean(0)
    sd = ((sums[1] / total - mean.square()).clamp_min(0) * total / max(total - 1, 1)).sqrt()
    table = {"mean": mean + origin, "sd": sd, **chains.of_all_chains(sample, means, sd)}
    table["mcse_mean"], table["nested_r_hat"] = sd / table["ess_mean"].sqrt(), torch.full_like(sd, torch.nan)
    if min(sample.shape[1:]) > 1:
        superchains = min(SUPERCHAINS, sample.shape[1])
        table["nested_r_hat"] = chains.nested_r_hat(sample.mean(2).T, sample.var(2).T, superchains)
    for name in ("r_hat", "nested_r_hat"):
        table[name] = table[name].where(sd > 0, torch.nan)
    return table
