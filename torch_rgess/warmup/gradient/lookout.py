"""Whether there is mass anywhere but where the party is: optimisations that cost no dim × dim matrix, and rays."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...support.trees import portable
from ..context import Context
from ..search.proposals import Region
from ..search.random_starts import random_points
from ..stage import Outcome, Population, Stage
from .heads import MOST_MAXIMA, Heads, camps, climbed
from .homing import homed, without_outliers
from .party import Party, alone, chains_each
from .recentring import with_centring

CLIMBS, OWN_CLIMBS = 128, 8  # from the starts, and from the party
ROUNDS, LONG_ROUNDS = 50, 150  # the steps of every optimisation, and of the few that go on
RAYS, RADII, WIDENING = 8, 32, 1.2


@portable
@dataclass(frozen=True)
class Lookout(Stage):
    """Once finished, the party has a further group at each place that may be another mode."""

    name, title = "lookout", "climbing"

    party: Party
    steps: Tensor  # those that its first group had

    def step(self, context: Context, population: Population) -> Outcome:
        if context.hurry:
            return Outcome(population, self, True, {})
        starts = with_centring(context, population, self.party)
        x, log_p = context.group.join(starts.x, starts.log_p)
        stage = alone(context, self.party.centring, lambda context: self._looked(context, Population(x, log_p)))
        context.density.target.recentre(population.tuning.centring)
        return Outcome(population, stage, True, {"components": len(stage.party.fit)})

    def _looked(self, context: Context, starts: Population) -> "Lookout":
        party, others, sizes = camps(context, self.party)
        party, outliers = without_outliers(context, party)
        count = max(round(CLIMBS * context.effort), 8)
        x = random_points(context, Region.of(context, starts), starts, count, first=True)[0]
        x = torch.cat([party.x[:: len(party.x) // OWN_CLIMBS], x])
        own = torch.arange(len(x), device=x.device) < OWN_CLIMBS
        heads, crowded = climbed(context, party, Heads(x, torch.ones_like(own, dtype=torch.long), own, own), ROUNDS)
        if not (heads.summit | heads.own).all() or heads.own.sum() > 1:  # a dip may be only a bend in one ridge
            heads = climbed(context, party, heads, LONG_ROUNDS)[0]
        # An optimisation that goes on without end is in a funnel's neck, where there is no mass, and has found nothing.
        heads = Heads(*(field[heads.summit | heads.own] for field in heads))
        # The party's own maximum may be a spike. If it has several, its chains are no yardstick.
        split = bool((heads.summit & heads.own).sum() > 1)
        tested = heads.summit & (not split)
        arrived = homed(context, party, torch.cat([outliers, heads.x[tested]]))
        home, outliers = (
            (~heads.summit).masked_scatter(tested, arrived[len(outliers) :]),
            outliers[~arrived[: len(outliers)]],
        )
        if split:
            party = party.copied(party.log_p.argmax().expand(len(party.x)))

        # Each of the party's chains was a search too. Groups at one mode merge later, and their finds add up.
        mine, slabs = sizes[:1] + (heads.finds * home).sum(), _slabs(context, party)
        places = torch.cat([slabs, others, heads.x[~home], outliers])
        finds = torch.cat([mine, mine.expand(len(slabs)), sizes[1:], heads.finds[~home], sizes.new_ones(len(outliers))])
        crowded |= len(places) > 2 * MOST_MAXIMA or int(sizes.sum()) < len(party.x)
        party = _with_visitors(context, party, places[: 2 * MOST_MAXIMA], finds[: 2 * MOST_MAXIMA + 1])
        return replace(self, party=replace(party, searches=int(sizes.sum() + heads.finds.sum()), crowded=crowded))


def _slabs(context: Context, party: Party) -> Tensor:
    """``[0 or 1, dim]``: a point in a far wider mode around the party's, where the mass of a shell rises again."""
    centre, x = party.x.mean(0), party.x[:RAYS]
    radii = WIDENING ** torch.arange(RADII, dtype=x.dtype, device=x.device)
    points = centre + radii[:, None, None] * (x - centre)
    shells = context.density.explore(points.flatten(0, 1)).view(RADII, RAYS) + context.dim * radii.log()[:, None]
    shells = shells.sort(1).values[:, RAYS // 2]
    # The best shell may lie between two radii, which costs up to dim/100.
    found = (shells > shells.cummin(0).values + 2) & (shells > shells[0] - 10 - context.dim / 50)
    return points[shells.masked_fill(~found, -torch.inf).argmax(), : int(found.any())]


def _with_visitors(context: Context, party: Party, places: Tensor, finds: Tensor) -> Party:
    if len(places) == 0:
        return replace(party, finds=finds)
    each = chains_each(context, len(finds))
    fit = party.fit.select(torch.zeros_like(finds))
    return Party.at(context, torch.cat([party.x[:each], places.repeat_interleave(each, 0)]), fit, finds)
