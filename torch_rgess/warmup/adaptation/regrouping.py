"""Keeping one group of chains to each mode: groups are merged, dropped and split by their last draws."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...support.sums import sum_by
from ...support.trees import portable
from ..hmc.groups import Groups, chains_each, first_alike
from ..weigh import log_mean
from .hmc_draws import HMCDraws

NEGLIGIBLE = 1e-5  # of the mass
# To split, two parts' means must differ by this many times the sum of their sds. And the fewest chains in a part.
FAR_APART, FEWEST_CHAINS = 3.5, 3


@portable
@dataclass(frozen=True)
class Regrouping:
    members: Tensor  # [new groups, chains] which of the old chains each has
    finds: Tensor

    def applied(self, groups: Groups, step_sizes: Tensor) -> tuple[Groups, Tensor]:
        each, counts = chains_each(groups.x.device, len(self.members)), self.members.sum(1, keepdim=True)
        order = self.members.long().argsort(dim=1, descending=True, stable=True)
        rows = order.gather(1, torch.arange(each, device=order.device) * counts // each)
        old = groups.labels[rows[:, 0]]
        fit = groups.fit.select(old).replace(means=groups.x[rows].mean(1))
        return replace(groups.copied(rows.flatten()), fit=fit, finds=self.finds), step_sizes[old]


def regrouping(groups: Groups, draws: HMCDraws, may_split: bool) -> Regrouping | None:
    """None if the groups are to stay as they are."""
    owners, own = _owners(draws), torch.arange(len(groups.fit), device=groups.x.device)
    if not owners.equal(own):
        kept = own[owners == own]
        return Regrouping(
            owners[groups.labels] == kept[:, None], sum_by(owners + 1, groups.finds, len(own) + 1)[kept + 1]
        )
    if not may_split or (part := _far_part(draws.x)) is None:
        return None
    members = torch.cat([(groups.labels == own[:, None]) & ~part, part[None]])
    return Regrouping(members, torch.cat([groups.finds, part.sum()[None]]))


def _owners(draws: HMCDraws) -> Tensor:
    """The group that stands for each: the first of the same distribution, or -1 for one with no mass."""
    owners, most = first_alike(draws.x.flatten(1, 2), draws.log_p.flatten(1)), draws.most_log_masses
    leads = owners == torch.arange(len(owners), device=owners.device)
    # A draw from the Gaussian that is far heavier than the rest is rare, so their mean is seldom above the mass.
    least = log_mean(draws.offer_log_r.flatten(1)).minimum(most)
    return owners.where(most[owners] >= least[leads].max() + math.log(NEGLIGIBLE), -1)


def _far_part(x: Tensor) -> Tensor | None:
    """From ``[K, n, draws, dim]`` draws, the chains of one group that keep far from its others in some coordinate."""
    x = x[:, :, x.shape[2] // 2 :] - x.mean((1, 2), keepdim=True)
    means, order = x.mean(2).sort(1)
    moments = torch.stack([torch.ones_like(means), means, x.square().mean(2).gather(1, order)])
    # Each way to cut the chains, in the order of their means: the moments of those below, and of those above.
    below = (torch.ones_like(means[0, :, :1] @ means[0, :, :1].T).tril() @ moments)[
        :, :, FEWEST_CHAINS - 1 : -FEWEST_CHAINS
    ]
    (low, low_sd), (high, high_sd) = (
        (first / count, (second / count - (first / count).square()).sqrt())
        for count, first, second in (below, moments.sum(2, keepdim=True) - below)
    )
    gaps = ((high - low) / (low_sd + high_sd)).nan_to_num(0.0, 0.0)
    if not gaps.max() > FAR_APART:
        return None
    group, cut, axis = (int(each) for each in torch.unravel_index(gaps.argmax(), gaps.shape))
    part = torch.zeros_like(means[..., 0], dtype=torch.bool)
    return part.index_put(
        (order.new_tensor([group]), order[group, : cut + FEWEST_CHAINS, axis]), part.new_ones(())
    ).flatten()
