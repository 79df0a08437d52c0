"""From the starts to where the mass is. Chains do this and not optimisations, since a funnel's maximum holds no
mass."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...mixtures.fisher import fit_fisher
from ...mixtures.low_rank import LowRank
from ...support.randomness import permutation
from ...support.trees import portable
from ...targets.starting import spread
from ..context import Context
from ..stage import Outcome, Population, Stage
from .party import Party, alone, chains_each
from .recentring import converted, non_centred, recentred
from .wandering import level_sd, steepness, wandered

CALM, MAX_ROUNDS = 2, 40
# The chains have arrived when their log-density has stopped rising, by this many of its sds in a round, and no
# gradient points one way for most of them: its mean is under this share of its size.
RISE, PULL = 0.6, 0.5
MANY = 32  # chains; a smaller group gets wider limits, for chance
STRAY = 8.0  # sds of the log-density below the group's median
TRIMMED = 0.1  # of the moves, at each end of their stiffness


@portable
@dataclass(frozen=True)
class Roam(Stage):
    """A round: some trips, each chain with a step of its own, and a new covariance from their moves."""

    name, title = "roam", "roaming"

    party: Party | None = None
    steps: Tensor | None = None  # [chains]
    rounds: int = 0
    calm: Tensor | None = None  # [K] rounds in a row in which each group had arrived, until there are enough

    @property
    def from_starts(self) -> bool:
        """As opposed to from the modes that a search has found."""
        return self.party is None or not (self.party.searches or self.party.finds.any())

    def step(self, context: Context, population: Population) -> Outcome:
        centring = non_centred(context.density.target) if self.party is None else self.party.centring
        stage, metrics = alone(context, centring, lambda context: self._round(context, population))
        arrived = stage.calm is not None and bool((stage.calm >= CALM).all())
        return Outcome(population, stage, arrived or stage.rounds >= MAX_ROUNDS or context.hurry, metrics)

    def _round(self, context: Context, population: Population) -> tuple["Roam", dict[str, float]]:
        party = self.party or _set_out(context, population)
        if self.rounds > 0 and self.from_starts and party.centring is not None:
            party = recentred(context, party)
        party, steps, (x, log_p, gradient) = wandered(context, party, self.steps)
        fit = _refitted(context, party, x.diff(dim=0), gradient.diff(dim=0))
        # Steps that suit the new covariance, judged by the gradient's length under each.
        steps = steps * (steepness(party, party.fit) / steepness(party, fit)).nan_to_num(1.0, 1.0)

        sd = level_sd(context.dim)
        rise = party.by_group(log_p[-1] - log_p[0]).quantile(0.5, 1).abs()
        pulls = party.by_group(gradient[1:], 1).sign().mean((0, 2)).abs().amax(1)
        chance = max((MANY / (len(party.x) / len(fit))) ** 0.5, 1.0)
        calm = torch.zeros_like(party.finds) if self.calm is None else self.calm
        calm = (calm + 1) * (((rise < RISE * chance * sd) & (pulls < PULL * chance)) | (calm >= CALM))
        low, middle = party.by_group(party.log_p).quantile(steps.new_tensor([0.25, 0.5]), 1)[:, party.groups]
        usual = party.by_group(steps).quantile(0.5, 1)[party.groups]
        strays = (party.log_p < middle - STRAY * (middle - low).clamp_min(sd)) | (steps < usual / 100)
        rows = party.donors(context, strays)
        stage = Roam(replace(party.copied(rows), fit=fit), steps[rows], self.rounds + 1, calm)
        return stage, {"log_density": float(party.log_p.median()), "step": float(steps.median())}


def _set_out(context: Context, population: Population) -> Party:
    """At the starts, or at their image near the origin where that is higher, as it is under a vague prior."""
    target, count = context.density.target, chains_each(context, 1)
    rows = permutation(len(population.x), context.generator)
    given = converted(target, population.x[rows[: 4 * count]], None, target.centring)
    centre, scale = spread(given)
    x = given[torch.arange(count, device=given.device) % len(given)].nan_to_num(0.0, 0.0, 0.0)
    near = ((x - centre) / scale.clamp_min(1)).clamp(-2, 2)
    x = near.where((context.density.explore(near) > context.density.explore(x))[:, None], x)
    party = Party.at(context, x, LowRank.diagonal(centre[None], spread(x)[1][None]), rows.new_zeros(1))
    return party.copied(party.donors(context, ~(party.log_p.isfinite() & party.gradient.isfinite().all(1))))


def _refitted(context: Context, party: Party, moves: Tensor, changes: Tensor) -> LowRank:
    """From ``[trips, chains, dim]`` moves and the gradient's changes, which show the curvature wherever chains are."""
    moves, changes = (party.by_group(each.transpose(0, 1)).flatten(1, 2) for each in (moves, changes))
    scales = party.fit.scales[:, None]
    lengths, pulls = (moves / scales).norm(dim=2), (changes * scales).norm(dim=2)
    stiffness = (pulls / lengths).where((pulls > 0) & pulls.isfinite(), torch.nan)
    low, high = stiffness.nanquantile(stiffness.new_tensor([TRIMMED, 1 - TRIMMED]), 1, keepdim=True)
    kept = ((low <= stiffness) & (stiffness <= high))[..., None]
    sizes = (lengths * pulls).sqrt()[..., None]
    before = party.fit.replace(means=party.by_group(party.x).quantile(0.5, 1))
    return fit_fisher((moves / sizes).where(kept, 0.0), (changes / sizes).where(kept, 0.0), before, context.generator)
