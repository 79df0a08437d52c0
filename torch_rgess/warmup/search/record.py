"""What the search has done so far, and whether that is enough."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...support.trees import portable
from ..context import Context
from .peaks import Peaks
from .vouching import earliest, vouching

RUGGED = 12  # summits, however slight, that were each reached only once: there are then many more
UNEQUAL = 2.0  # in the log of two modes' volumes
# The least number of waves: where nothing suggests more; where modes differ in width, since the narrowest is the
# likeliest to be missed; and on a rugged surface.
PLAIN_WAVES, UNEQUAL_WAVES, RUGGED_WAVES = 2, 4, 8
MAX_WAVES = 48
# A search that keeps finding pauses, since tempering may show that its summits are ripples on something wider. It does
# so after this many waves; with more peaks than this, which make a wave slow, as soon as it has done the least.
PAUSE_WAVES, CROWDED = 12, 600
WORK, LEAST_ROWS, MOST_ROWS = 2**35, 2**19, 2**25  # the budget: about a minute on a CPU, within these numbers of rows
THRIFTY_ROWS = 2**21  # it spends these only while it goes on finding modes
HOPELESS = 1e-12  # a share of the mass that no error of a Gaussian fit would make matter
GROUPED, MAX_GROUPED = 1e-6, 256  # lighter peaks are not worth joining to others; and so many take seconds
OVERFLOW = 0.1  # of the mass that is kept
CONTENT = 0.003  # the share of the mass that may be newly found, or found only once, when the search stops


@portable
@dataclass(frozen=True)
class Record:
    peaks: Peaks | None = None
    waves: int = 0
    climbs: int = 0
    promised: int = 0  # the waves that a census has called for
    rows: int = 0  # evaluated for the waves, on all ranks
    # The peaks for which there was no room: their places [n, dim], log-densities and log masses.
    dropped: list[Tensor] = field(default_factory=list)
    tempered: list[Mixture] = field(default_factory=list)  # what each run of tempering ended with; a rank makes one
    generators: Tensor | None = None  # of the symmetry so far, which may not be worth a cell
    guessed: bool = False  # the usual layouts of one have been tried
    refuted: bool = False  # a summit has shown it to be false, and none is looked for any more
    hidden: list[Tensor] = field(default_factory=list)  # see hidden_summits
    capped: bool = False  # a cap has no room for another wave

    def rounds(self, context: Context) -> int:
        return len(self.tempered) // context.group.size

    def candidates(self, context: Context) -> tuple[Mixture, Tensor] | None:
        """The peaks that could hold mass, as Student-t's, and their numbers."""
        if self.peaks is None:
            return None
        rows = (self.peaks.shares > HOPELESS).nonzero()[:, 0]
        mixture = self.peaks.mixture.select(rows).reweighted(self.peaks.shares[rows])
        mixture = mixture.replace(means=context.density.target.turned(mixture.means))
        return mixture.replace(df=torch.full_like(mixture.weights, context.max_df)), rows

    def best_guess(self, context: Context) -> Mixture | None:
        candidates = self.candidates(context)
        return candidates and candidates[0]

    @property
    def rugged(self) -> bool:
        return self.peaks is not None and int((self.peaks.level & (self.peaks.finds < 2)).sum()) >= RUGGED

    def is_recent(self, born: Tensor) -> Tensor:
        """The search goes on for as long again as it took to find its last mode."""
        return born > self.waves // 2

    def suffices(self, context: Context) -> bool:
        if self.peaks is None:
            return self.waves >= PLAIN_WAVES
        peaks = self.peaks
        shares = peaks.shares * peaks.level
        least = RUGGED_WAVES if self.rugged else UNEQUAL_WAVES if peaks.volume_range > UNEQUAL else PLAIN_WAVES
        if self.waves < max(least, self.promised):
            return False
        if self._doubtful(shares, peaks.finds, peaks.born) < CONTENT:
            return True
        # A ridge has summits without end, and a new one is no news. Telling that takes evaluations, so it comes last.
        peaks = peaks.select(peaks.shares > GROUPED)
        if len(peaks) > MAX_GROUPED:
            return False
        _, vouches = vouching(context, peaks.mixture.reweighted(peaks.shares))
        finds, born = vouches @ peaks.finds.to(vouches), earliest(vouches, peaks.born)
        return self._doubtful(peaks.shares * peaks.level, finds, born) < CONTENT

    def _doubtful(self, shares: Tensor, finds: Tensor, born: Tensor) -> float:
        return float(shares[(finds < 2) | self.is_recent(born)].sum())

    def pauses(self, context: Context) -> bool:
        return self.must_pause(context) or self.suffices(context)

    def must_pause(self, context: Context) -> bool:
        crowded = self.peaks is not None and len(self.peaks) > CROWDED
        due = not self.tempered and self.waves >= (RUGGED_WAVES if crowded else PAUSE_WAVES)
        return self.exhausted(context) or due

    def exhausted(self, context: Context) -> bool:
        rows = THRIFTY_ROWS if context.thrifty else min(max(WORK // context.row_work, LEAST_ROWS), MOST_ROWS)
        spent = self.waves >= MAX_WAVES * context.effort or self.rows >= rows * context.effort * context.width
        stopped = context.hurry or self.capped
        return stopped or (spent and self.waves >= PLAIN_WAVES) or (self.overflows and self.waves >= RUGGED_WAVES)

    @property
    def overflows(self) -> bool:
        """So much has been dropped that more finds could only push out others."""
        if self.peaks is None or not self.dropped:
            return False
        return float((self.dropped[2].logsumexp(0) - self.peaks.log_mass.logsumexp(0)).exp()) > OVERFLOW
