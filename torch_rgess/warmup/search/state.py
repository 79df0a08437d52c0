"""What the search has done so far, and the rule that ends its rounds."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...support.trees import portable
from ...targets.coordinates import Coordinates
from ...targets.density import Density
from ..budget import FIRST_WORK, MOST_WORK, UNEQUAL, Budget
from ..hmc.groups import Groups
from ..population import Population
from .maxima import HOPELESS, Maxima
from .optimisation import unconverged_fall
from .particles import Particles
from .validation import earliest, shared_finds

RUGGED = 12  # maxima, however slight, that were each reached only once: there are then many more
# The least number of rounds: where nothing suggests more; where modes differ in width, since the narrowest is the
# likeliest to be missed; and on a rugged surface.
PLAIN_ROUNDS, UNEQUAL_ROUNDS, RUGGED_ROUNDS, MAX_ROUNDS = 2, 4, 8, 48
# A search that keeps finding pauses, since tempering may show that its maxima are ripples on something wider. It does
# so after this many rounds; with more maxima than this, which make a round slow, as soon as it has done the least.
PAUSE_ROUNDS, CROWDED = 12, 600
GROUPED, MAX_GROUPED = 1e-6, 256  # lighter maxima are not worth joining to others; and so many take seconds
OVERFLOW = 0.1  # of the mass that is kept
LEADS = 4  # of the chains of a pilot, from which the next round starts too
CONTENT = 0.003  # the share of the mass that may be newly found, or found only once, when the search stops


@portable
@dataclass(frozen=True)
class Search:
    work: float = FIRST_WORK  # that it may spend on full covariances
    optimising: bool = True  # another round of local optimisations comes next
    particles: Particles | None = None  # while tempering runs
    maxima: Maxima | None = None
    rounds: int = 0
    searches: int = 0  # local optimisations, and chains of the pilot
    heights: Tensor | None = None  # [n] the log-densities at which those from random starts ended
    usual_steps: float = 0.0  # the most that a round's optimisations have needed, as a rule
    promised: int = 0  # the rounds that the missing mass has called for
    rows: int = 0  # evaluated in the rounds
    capped: bool = False  # a cap has no room for another round
    leads: Tensor | None = None  # [n, dim] places with mass from which the next round is to start too
    # The maxima for which there was no room: their places [n, dim], log-densities and log masses.
    dropped: list[Tensor] = field(default_factory=list)
    tempered: list[Mixture] = field(default_factory=list)  # what each run of tempering ended with
    hidden: list[Tensor] = field(default_factory=list)  # see hidden_maxima
    # Of a symmetry:
    generators: Tensor | None = None  # so far; they may not be worth a fundamental domain
    guessed: bool = False  # the usual layouts have been tried
    refuted: bool = False  # a maximum has shown it to be false, and none is looked for any more
    # Where chains stand in for Laplace fits:
    groups: Groups | None = None  # the pilot's, and then one for each place that may be a mode
    connected: bool | None = None  # whether maxima that are too many are taken for one mode; None until there are
    starts: Population | None = None  # from which a larger search would begin

    def candidates(self, coordinates: Coordinates, budget: Budget) -> tuple[Mixture, Tensor] | None:
        """The maxima that could hold mass, as Student-t's, and their numbers."""
        if self.maxima is None:
            return None
        rows = (self.maxima.shares > HOPELESS).nonzero()[:, 0]
        mixture = self.maxima.mixture.select(rows).reweighted(self.maxima.shares[rows])
        df = torch.full_like(mixture.weights, budget.max_df)
        return mixture.replace(means=coordinates.into_branch(mixture.means), df=df), rows

    def resumed(self, chains: Tensor) -> "Search":
        """The search by Laplace fits that takes over from chains that failed, and starts from some of them too."""
        searches, connected = self.searches * (self.maxima is not None), None if self.connected is None else False
        return replace(
            self, work=MOST_WORK, optimising=True, searches=searches, leads=chains[:: len(chains) // LEADS],
            groups=None, connected=connected, starts=None, heights=None if self.maxima is None else self.heights,
        )  # fmt: skip

    def top(self, log_p: Tensor) -> Tensor:
        """The highest of these log-densities and the heaviest maximum's."""
        return (
            log_p.max()
            if self.maxima is None
            else log_p.max().maximum(self.maxima.log_p[self.maxima.log_mass.argmax()])
        )

    @property
    def rugged(self) -> bool:
        if (maxima := self.maxima) is None:  # only their heights tell them apart
            return self.heights is not None and len(self.heights.round().unique()) >= RUGGED
        return int(maxima.ridges_among(maxima.level & (maxima.finds < 2))) >= RUGGED

    @property
    def stalled(self) -> bool:
        """Whether most of the mass is at places where optimisations stopped short of a maximum."""
        maxima = self.maxima
        return maxima is not None and float(maxima.shares[~(maxima.level | maxima.traced)].sum()) > 0.5

    @property
    def scattered(self) -> bool:
        """Whether most random starts have ended far down. A better maximum may then have as small a basin as these."""
        if self.groups is not None and not self.optimising:
            top, dim = self.groups.log_p.max(), self.groups.fit.dim
        elif (maxima := self.maxima) is not None:
            top, dim = maxima.log_p[maxima.log_mass.argmax()], maxima.mixture.dim
        else:
            return False
        return self.heights is not None and 2 * int((self.heights > top - unconverged_fall(dim)).sum()) < len(
            self.heights
        )

    def lacking_starts(self, budget: Budget) -> int:
        """The further random starts that scattered ends call for."""
        lacking = 0 if self.heights is None else budget.further_starts(len(self.heights), self.rows / self.searches)
        return lacking if lacking and self.scattered else 0

    def is_recent(self, found_in: Tensor) -> Tensor:
        """Whether these rounds are in the search's second half. It goes on for as long again as its last find took."""
        return found_in > self.rounds // 2

    def suffices(self, density: Density, budget: Budget) -> bool:
        """Whether next to no mass, by the Laplace fits, was found only once or only of late."""
        if (maxima := self.maxima) is None:
            return self.rounds >= PLAIN_ROUNDS
        least = RUGGED_ROUNDS if self.rugged else UNEQUAL_ROUNDS if maxima.volume_range > UNEQUAL else PLAIN_ROUNDS
        if self.rounds < max(least, self.promised) or self.lacking_starts(budget):
            return False
        if self._doubtful(maxima, maxima.finds, maxima.found_in) < CONTENT:
            return True
        # A new maximum in a known mode is no news. Telling that takes evaluations, so it comes last.
        finds = maxima.finds[heavy := maxima.shares > GROUPED]
        maxima = maxima.select(heavy)
        if len(maxima) > MAX_GROUPED:
            return False
        _, shared = shared_finds(maxima.mixture.reweighted(maxima.shares), density, budget.find_dip)
        finds = finds.maximum(shared @ maxima.arrivals.to(shared))
        return self._doubtful(maxima, finds, earliest(shared, maxima.found_in)) < CONTENT

    def _doubtful(self, maxima: Maxima, finds: Tensor, found_in: Tensor) -> float:
        return float((maxima.shares * (maxima.level | maxima.traced))[(finds < 2) | self.is_recent(found_in)].sum())

    def must_pause(self, budget: Budget) -> bool:
        """Whether to temper and weigh now, though the rounds do not yet suffice."""
        crowded = self.maxima is not None and len(self.maxima) > CROWDED
        due = not self.tempered and self.rounds >= (RUGGED_ROUNDS if crowded else PAUSE_ROUNDS)
        return self.exhausted(budget) or due

    def exhausted(self, budget: Budget) -> bool:
        """Whether no more rounds are allowed, or more finds could only push out others."""
        spent = self.rounds >= MAX_ROUNDS * budget.exploration or self.rows >= budget.search_rows
        spent |= self.maxima is not None and self.maxima.unfinished and not self.lacking_starts(budget)
        if budget.near_cap or self.capped or (spent and self.rounds >= PLAIN_ROUNDS):
            return True
        if self.maxima is None or not self.dropped or self.rounds < RUGGED_ROUNDS:
            return False
        return float((self.dropped[2].logsumexp(0) - self.maxima.log_mass.logsumexp(0)).exp()) > OVERFLOW
