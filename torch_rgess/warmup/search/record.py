"""What the search has done so far, and whether that is enough."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...support.trees import portable
from ..context import Context
from .maxima import Maxima
from .validation import earliest, shared_finds

RUGGED = 12  # maxima, however slight, that were each reached only once: there are then many more
UNEQUAL = 2.0  # in the log of two modes' volumes
# The least number of rounds: where nothing suggests more; where modes differ in width, since the narrowest is the
# likeliest to be missed; and on a rugged surface.
PLAIN_ROUNDS, UNEQUAL_ROUNDS, RUGGED_ROUNDS = 2, 4, 8
MAX_SEARCH_ROUNDS = 48
# A search that keeps finding pauses, since tempering may show that its maxima are ripples on something wider. It does
# so after this many rounds; with more maxima than this, which make a round slow, as soon as it has done the least.
PAUSE_ROUNDS, CROWDED = 12, 600
WORK, LEAST_ROWS, MOST_ROWS = 2**35, 2**19, 2**25  # the budget: about a minute on a CPU, within these numbers of rows
THRIFTY_ROWS = 2**21  # it spends these only while it goes on finding modes
HOPELESS = 1e-12  # a share of the mass that no error of a Gaussian fit would make matter
GROUPED, MAX_GROUPED = 1e-6, 256  # lighter maxima are not worth joining to others; and so many take seconds
OVERFLOW = 0.1  # of the mass that is kept
CONTENT = 0.003  # the share of the mass that may be newly found, or found only once, when the search stops


@portable
@dataclass(frozen=True)
class Record:
    maxima: Maxima | None = None
    rounds_done: int = 0
    optimisations: int = 0
    promised: int = 0  # the rounds that an estimate of the missing mass has called for
    rows: int = 0  # evaluated for the rounds, on all ranks
    # The maxima for which there was no room: their places [n, dim], log-densities and log masses.
    dropped: list[Tensor] = field(default_factory=list)
    tempered: list[Mixture] = field(default_factory=list)  # what each run of tempering ended with; a rank makes one
    generators: Tensor | None = None  # of the symmetry so far, which may not be worth a fundamental domain
    guessed: bool = False  # the usual layouts of one have been tried
    refuted: bool = False  # a maximum has shown it to be false, and none is looked for any more
    hidden: list[Tensor] = field(default_factory=list)  # see hidden_summits
    capped: bool = False  # a cap has no room for another round

    def rounds(self, context: Context) -> int:
        return len(self.tempered) // context.group.size

    def candidates(self, context: Context) -> tuple[Mixture, Tensor] | None:
        """The maxima that could hold mass, as Student-t's, and their numbers."""
        if self.maxima is None:
            return None
        rows = (self.maxima.shares > HOPELESS).nonzero()[:, 0]
        mixture = self.maxima.mixture.select(rows).reweighted(self.maxima.shares[rows])
        mixture = mixture.replace(means=context.density.target.into_branch(mixture.means))
        return mixture.replace(df=torch.full_like(mixture.weights, context.max_df)), rows

    def best_guess(self, context: Context) -> Mixture | None:
        candidates = self.candidates(context)
        return candidates and candidates[0]

    @property
    def rugged(self) -> bool:
        return self.maxima is not None and int((self.maxima.level & (self.maxima.finds < 2)).sum()) >= RUGGED

    def is_recent(self, found_in: Tensor) -> Tensor:
        """The search goes on for as long again as it took to find its last mode."""
        return found_in > self.rounds_done // 2

    def suffices(self, context: Context) -> bool:
        if self.maxima is None:
            return self.rounds_done >= PLAIN_ROUNDS
        maxima = self.maxima
        shares = maxima.shares * maxima.level
        least = RUGGED_ROUNDS if self.rugged else UNEQUAL_ROUNDS if maxima.volume_range > UNEQUAL else PLAIN_ROUNDS
        if self.rounds_done < max(least, self.promised):
            return False
        if self._doubtful(shares, maxima.finds, maxima.found_in) < CONTENT:
            return True
        # A ridge has maxima without end, and a new one is no news. Telling that takes evaluations, so it comes last.
        maxima = maxima.select(maxima.shares > GROUPED)
        if len(maxima) > MAX_GROUPED:
            return False
        _, shared = shared_finds(context, maxima.mixture.reweighted(maxima.shares))
        finds, found_in = shared @ maxima.finds.to(shared), earliest(shared, maxima.found_in)
        return self._doubtful(maxima.shares * maxima.level, finds, found_in) < CONTENT

    def _doubtful(self, shares: Tensor, finds: Tensor, found_in: Tensor) -> float:
        return float(shares[(finds < 2) | self.is_recent(found_in)].sum())

    def pauses(self, context: Context) -> bool:
        return self.must_pause(context) or self.suffices(context)

    def must_pause(self, context: Context) -> bool:
        crowded = self.maxima is not None and len(self.maxima) > CROWDED
        due = not self.tempered and self.rounds_done >= (RUGGED_ROUNDS if crowded else PAUSE_ROUNDS)
        return self.exhausted(context) or due

    def exhausted(self, context: Context) -> bool:
        rows = THRIFTY_ROWS if context.thrifty else min(max(WORK // context.row_work, LEAST_ROWS), MOST_ROWS)
        spent = (
            self.rounds_done >= MAX_SEARCH_ROUNDS * context.effort or self.rows >= rows * context.effort * context.width
        )
        stopped = context.hurry or self.capped
        return (
            stopped
            or (spent and self.rounds_done >= PLAIN_ROUNDS)
            or (self.overflows and self.rounds_done >= RUGGED_ROUNDS)
        )

    @property
    def overflows(self) -> bool:
        """So much has been dropped that more finds could only push out others."""
        if self.maxima is None or not self.dropped:
            return False
        return float((self.dropped[2].logsumexp(0) - self.maxima.log_mass.logsumexp(0)).exp()) > OVERFLOW
