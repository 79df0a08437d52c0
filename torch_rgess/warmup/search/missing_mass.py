"""How much mass the search may have missed, and what the user is told of it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.sums import sum_by
from ..context import Context
from ..weigh import Weighed
from .record import Record
from .validation import earliest, shared_finds

TOLERATED = 0.01  # the share of the mass that may be unseen, late or dropped under a clean verdict
NOTED = 1e-3  # the lightest mode that can count as the rarest
COVERED = math.log(30)  # a point with a lower importance weight, over the mean, is reached by jumps


class Origins(NamedTuple):
    """Where each component came from; ``[K]`` each."""

    run: Tensor  # the run of tempering that fitted it, or -1 for a maximum
    finds: Tensor  # by optimisations
    found_in: Tensor  # the round that first found it; 0 for tempering's


class MissingMass(NamedTuple):
    searches: int  # optimisations, and runs of tempering
    rarest: int  # the fewest of them that arrived at one mode
    # Good and Turing: the mass of the modes that were found once estimates that of those which were never found.
    once: float
    late: float  # the mass of the modes that were first found in the second half of the search
    dropped: float  # the mass that was found, and left uncovered for lack of room
    unconfirmed: Tensor  # [K] the components that were found once
    newest: int  # the last round that found a mode with mass
    in_doubt: bool  # whether to look again, which takes less than it does to doubt the answer

    def figures(self) -> dict[str, float]:
        unseen = self.dropped + (1 - self.dropped) * self.once
        return {"searches": self.searches, "rarest_mode_finds": self.rarest, "unseen_mass": unseen}

    def doubts(self, context: Context) -> Iterator[str]:
        advice = f"Raise exploration (now {context.effort:g})"
        if self.once > TOLERATED:
            yield (
                f"The search is incomplete: {self.once:.0%} of the mass is in modes that only one of {self.searches:,} "
                f"searches found, so as much may be in modes that none did. {advice}, or give an init that covers them."
            )
        elif self.late > TOLERATED:
            yield (
                f"The search is incomplete: it was still finding modes when it ended, with {self.late:.0%} of the mass "
                f"in its second half. {advice}, or give an init that covers them."
            )
        if self.dropped > TOLERATED:
            yield (
                f"There are more modes than the {context.max_modes:,} that there is room for, and those left out hold "
                f"{self.dropped:.0%} of the mass. {advice}, which makes more room, or break the model's symmetries."
            )


def missing_mass(context: Context, record: Record, weighed: Weighed, origins: Origins) -> MissingMass:
    mixture = weighed.mixture
    modes, shared = shared_finds(context, mixture)
    finds, found_in = _credited(shared, record, origins)
    mass, mode_mass = mixture.weights, sum_by(modes, mixture.weights)[modes]
    # The components that matter to their mode, of the modes that matter.
    noted = mass >= mode_mass / torch.bincount(modes)[modes] / 10
    noted &= mode_mass >= min(NOTED, float(mode_mass.max()) / 10)
    # A ripple on one of tempering's components is no sign of unseen mass: jumps would reach any others like it.
    reaches = [torch.full_like(mass, -torch.inf), *(run.log_prob(mixture.means) for run in record.tempered)]
    reach = torch.stack(reaches).amax(0) + weighed.log_evidence
    reached = context.density.explore(mixture.means) < reach + COVERED
    once, late = finds < 2, record.is_recent(found_in)
    in_doubt = max(float(mass[once].sum()), float(mass[late].sum())) > TOLERATED
    if in_doubt and not context.thrifty:
        # Nor is one in a tail that tempering's few particles missed, if tilted walks can walk there from a well-known
        # place.
        near_finds, near_born = _credited(shared_finds(context, mixture, walking=True)[1], record, origins)
        reached |= (near_finds >= 2) & ~record.is_recent(near_born)
    ripple = (origins.run < 0) & reached
    return MissingMass(
        record.optimisations + len(record.tempered),
        int(finds[noted].min().clamp_min(1)),
        float(mass[once & ~ripple].sum()),
        float(mass[late & ~ripple].sum()),
        _dropped(record, weighed),
        once,
        int(found_in[noted].max()),
        in_doubt,
    )


def _credited(shared: Tensor, record: Record, origins: Origins) -> tuple[Tensor, Tensor]:
    """The searches that count as finds of each component, and the round of the first."""
    runs = origins.run[:, None] == torch.arange(len(record.tempered), device=shared.device)
    finds = shared @ origins.finds.to(shared) + (shared @ runs.to(shared) > 0).sum(1)
    return finds, earliest(shared, origins.found_in)


def _dropped(record: Record, weighed: Weighed) -> float:
    """Ripples on a wider component need no room of their own."""
    if not record.dropped:
        return 0.0
    x, log_p, log_mass = record.dropped
    uncovered = log_p - weighed.mixture.log_prob(x) - weighed.log_evidence > COVERED
    return float((log_mass[uncovered].logsumexp(0) - weighed.log_evidence).sigmoid())
