"""How much mass the search may have missed, after Good and Turing: as much as lies in modes that it found only once."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...findings import Doubt
from ...support.sums import sum_by
from ...targets.density import Density
from ..budget import WALKABLE, Budget
from ..population import Population
from ..weigh import Weighed
from .state import Search
from .validation import earliest, shared_finds

TOLERATED = 0.01  # the share of the mass that may be unseen, late or dropped under a clean verdict
NOTED = 1e-3  # the lightest mode that can count as the rarest
COVERED = math.log(30)  # a point with a lower importance weight, over the mean, is reached by jumps


class Origins(NamedTuple):
    """Where each component came from; ``[K]`` each."""

    run: Tensor  # the run of tempering that fitted it, or -1 for a maximum
    arrivals: Tensor  # see Maxima
    finds: Tensor
    found_in: Tensor  # the round that first found it; 0 for tempering's


class MissingMass(NamedTuple):
    searches: int  # local optimisations, chains of the pilot, and runs of tempering
    rarest: int  # the fewest of them that arrived at one mode
    in_doubt: bool  # whether to look again, which takes less than it does to doubt the answer
    once: float  # the mass of the modes that were found once
    late: float = 0.0  # that of the modes that were first found in the second half of the search
    dropped: float = 0.0  # the mass that was found, and left uncovered for lack of room
    full: int = 0  # the room for modes, if it was filled and what had none could not be weighed

    def noted(self, population: Population, budget: Budget) -> Population:
        """Add its figures and its doubts."""
        doubts, exploration = [], budget.exploration
        if self.full:
            doubts.append(Doubt.NO_ROOM(room=self.full, dim=budget.dim))
        if self.once > TOLERATED:
            doubts.append(Doubt.FOUND_ONCE(mass=self.once, searches=self.searches, exploration=exploration))
        elif self.late > TOLERATED:
            doubts.append(Doubt.FOUND_LATE(mass=self.late, exploration=exploration))
        if self.dropped > TOLERATED:
            doubts.append(Doubt.MODES_DROPPED(room=budget.max_modes, mass=self.dropped, exploration=exploration))
        unseen = self.dropped + (1 - self.dropped) * self.once
        figures = {"searches": self.searches, "rarest_mode_finds": self.rarest, "unseen_mass": unseen}
        return replace(population, search=figures).noting(*doubts)


def missing_mass(
    search: Search, weighed: Weighed, origins: Origins, density: Density, budget: Budget
) -> tuple[MissingMass, Tensor, int]:
    """The estimate; which components were found once; and the last round that found a mode with mass."""
    mixture = weighed.mixture
    modes, shared = shared_finds(mixture, density, budget.find_dip)
    finds, found_in = _credited(shared, search, origins)
    mass, mode_mass = mixture.weights, sum_by(modes, mixture.weights)[modes]
    # The components that matter to their mode, of the modes that matter.
    noted = mass >= mode_mass / torch.bincount(modes)[modes] / 10
    noted &= mode_mass >= min(NOTED, float(mode_mass.max()) / 10)
    # A ripple on one of tempering's components is no sign of unseen mass: jumps would reach any others like it.
    reaches = [torch.full_like(mass, -torch.inf), *(run.log_prob(mixture.means) for run in search.tempered)]
    reached = density.explore(mixture.means) < torch.stack(reaches).amax(0) + weighed.log_evidence + COVERED
    once, late = finds < 2, search.is_recent(found_in)
    in_doubt = max(float(mass[once].sum()), float(mass[late].sum())) > TOLERATED
    if in_doubt and budget.find_dip < WALKABLE:
        # Nor is one in a tail that tempering's few particles missed, if walks get there from a well-known place.
        near_finds, near_found_in = _credited(shared_finds(mixture, density, WALKABLE)[1], search, origins)
        reached |= (near_finds >= 2) & ~search.is_recent(near_found_in)
    ripple = (origins.run < 0) & reached
    searches, rarest = search.searches + len(search.tempered), int(finds[noted].min().clamp_min(1))
    masses = float(mass[once & ~ripple].sum()), float(mass[late & ~ripple].sum()), _dropped(search, weighed)
    return MissingMass(searches, rarest, in_doubt, *masses), once, int(found_in[noted].max())


def _credited(shared: Tensor, search: Search, origins: Origins) -> tuple[Tensor, Tensor]:
    """The searches that count as finds of each component, and the round of the first."""
    runs = origins.run[:, None] == torch.arange(len(search.tempered), device=shared.device)
    finds = origins.finds.maximum(shared @ origins.arrivals.to(shared)) + (shared @ runs.to(shared) > 0).sum(1)
    return finds, earliest(shared, origins.found_in)


def _dropped(search: Search, weighed: Weighed) -> float:
    """The mass of the maxima that had no room. Ripples on a wider component need none."""
    if not search.dropped:
        return 0.0
    x, log_p, log_mass = search.dropped
    uncovered = log_p - weighed.mixture.log_prob(x) - weighed.log_evidence > COVERED
    return float((log_mass[uncovered].logsumexp(0) - weighed.log_evidence).sigmoid())
