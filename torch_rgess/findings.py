"""Warnings as typed records, with the wording of each kind. Code tests a finding's kind, and never its text."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

from .support.trees import portable


@portable
@dataclass(frozen=True)
class Finding:
    """One warning. Checkpoints store it whole, so it outlasts a release that drops or rewords its kind."""

    kind: str
    text: str
    doubt: bool  # it makes the verdict false


class Kind(Enum):
    """A kind of warning, whose value is its wording. Calling it with the wording's fields gives a ``Finding``."""

    def __call__(self, **fields: Any) -> Finding:
        return Finding(self.name, self.value.format(**fields), isinstance(self, Doubt))


class Doubt(Kind):
    """What makes the verdict false."""

    # The settings and the caps.
    BIASED_KERNEL = (
        'kernel="published" is biased: it does not leave the target invariant. Use the default, "rgess", for results.'
    )
    CUT_SHORT = "Warm-up was cut short by the cap on time or evaluations, so modes may be missing. Raise the cap."
    NO_DRAW = "A cap left no room for a draw, so the first of each chain is only where it stood. Raise the cap."
    MODES_UNCOUNTED = "The cap left no time to tell the modes apart, so they are listed as one. Raise the cap."

    # The search.
    FOUND_ONCE = (
        "The search is incomplete: {mass:.0%} of the mass is in modes that only one of {searches:,} searches found, so "
        "as much may be in modes that none did. Raise exploration (now {exploration:g}), or give an init that covers "
        "them."
    )
    FOUND_LATE = (
        "The search is incomplete: it was still finding modes when it ended, with {mass:.0%} of the mass in its second "
        "half. Raise exploration (now {exploration:g}), or give an init that covers them."
    )
    SCATTERED = (
        "The search is incomplete: most of its optimisations ended at maxima far below the best, so a better one may "
        "have a basin that none entered. Give an init or bounds that hold only the plausible values."
    )
    MODES_DROPPED = (
        "There are more modes than the {room:,} that there is room for, and those left out hold {mass:.0%} of the "
        "mass. Raise exploration (now {exploration:g}), which makes more room, or break the model's symmetries."
    )
    NO_ROOM = (
        "The search is incomplete: it found {room} modes or more, all that it has room for in {dim} dimensions. Break "
        "the model's symmetries, or give bounds that hold one mode."
    )
    UNRESOLVED_MAXIMUM = (
        "A maximum at {point}, with about {mass:.0%} of the mass, is too narrow for {dtype} to resolve and was left "
        "out. Compute the log-density in float64, or subtract that point from the parameters."
    )
    THIN_SUPPORT = (
        "No draw from around the maxima fell inside the support, so the modes could not be weighed. If the support is "
        "a thin set, reparameterise the target to fill its space."
    )
    HIDDEN_BY_FAILURES = (
        "The log-density rises toward {point}, where the function fails, so a mode may be lost there. Mend the "
        "function, or exclude that region by bounds or the prior."
    )
    ASYMMETRIC = (
        "The log-density is not the same in all the copies of the symmetry that was found, so mass may have been moved "
        "or lost. Set sampler=rg.Sampler(symmetry=False)."
    )

    # Adaptation, and the checks of the frozen mixture.
    UNSETTLED = (
        "Warm-up did not settle: the chains were still reaching new ground when it ended. The target may be improper, "
        "so check that every parameter is bounded by a prior or the data; or raise warmup_steps."
    )
    STILL_FINDING_MASS = (
        "Warm-up ended while it was still finding mass that the mixture had missed, {mass:.0%} in its last round, as "
        "along a thin curved ridge or in a funnel. Raise warmup_steps, exploration or any limit on components; "
        "reparameterise; and check that the target is not improper."
    )
    HMC_LOSES_MASS = (
        "The gradient move does not cover {mass:.0%} of the mass that the search found. Leave gradients unset, and "
        "raise any cap on time or evaluations."
    )
    MASSES_UNCHECKED = (
        "The masses of the {modes} modes are unreliable: even annealed jumps between them fail, so they are warm-up's "
        "estimates. The draws within each mode are not affected. Sample each mode within bounds of its own, and "
        "compare the evidence."
    )
    LOST_MODE = (
        "The mixture has lost a mode that the search found, and the chains lack about {mass:.0%} of the mass. Raise "
        "warmup_steps or any limit on components, and compare the log evidence between seeds."
    )
    LOST_TAIL = (
        "About {mass:.0%} of the mass lies where the mixture is far too thin, and the chains lack much of it: a tail, "
        "the end of a ridge or a funnel's neck. Raise warmup_steps or any limit on components, or reparameterise."
    )
    RIDGE_GOES_ON = (
        "The mixture's components do not reach the end of a thin ridge or a tail, so sds and far "
        "quantiles may be too small. Reparameterise to straighten it, or raise exploration for more components."
    )
    OUTLYING_WEIGHT = (
        "A proposal fell where the mixture is far too thin, at {point}, and about {mass:.0%} of the mass is there: a "
        "missed mode, a funnel's neck or an improper tail. Raise exploration or warmup_steps, put a row of init there, "
        "or reparameterise."
    )

    # The target, where the chains are.
    DISAGREES = (
        "The log-density that was sampled differs by {gap:.2g} from a plain evaluation of the target in float64, at "
        "{point}. Its value there may be mostly rounding error: centre the parameters, or avoid subtracting large "
        "terms. If the run had no warm-up, give it one, which mends what it can."
    )
    MISSUMMED = (
        "The sum over the model's discrete sites differs from plain executions of it. Use each element only within its "
        "own plate. If the run had no warm-up, give it one, which finds another way to sum them."
    )
    ON_A_FLOOR = (
        "The log-density is flat at {level:.6g} where the chains are. That looks like a floor for invalid points, with "
        "no valid one found. Return -inf for an invalid point, and give init or bounds near valid ones."
    )
    AT_A_LIMIT = (
        "The chains reach values of {name} beyond which {dtype} cannot compute the log-density, so the mass out there "
        "is lost. The target may be improper. Tighten that prior, reparameterise, or use float64."
    )
    PILED_AT_A_BOUND = (
        "About {mass:.1%} of the mass lies nearer to a bound of {name} than {dtype} can tell from it, and is lost. "
        "Write the log-density in terms of its log or logit, or give it a Beta, Dirichlet or Gamma prior in a Pyro "
        "model, which are computed that way."
    )
    TOO_COARSE = (
        "{dtype} is too coarse where the chains are: the density changes severalfold from one representable point to "
        "the next. Use float64, centre the parameters, or reparameterise a funnel."
    )


class Caution(Kind):
    """What the user should know, under a verdict that may be clean."""

    NOT_SEARCHED = (
        "This run did not search for modes, so any that its chains did not reach are missing without a sign. The "
        "default sampler, with automatic warm-up, searches."
    )
    KEPT_ADAPTING = (
        "The mixture was refitted to the chains while their draws were kept, which biases them, the more the fewer "
        "chains there are. Set keep_adapting=False for exact draws."
    )
    MERGED_MIXTURE = "kernel={kernel!r} uses one {kind}, so the mixture was merged into one."
    SMALLER_SEARCH = (
        "To fit the cap, the search for modes was {share:.0%} of its usual size. Raise the cap to give it all."
    )
    SPIKE_DROPPED = (
        "A spike at {point} is too narrow for {dtype} to resolve, and was left out as an artefact of rounding. If it "
        "is the tip of a funnel, a non-centred parameterisation will sample faster."
    )
    UNCOMPARED = "The target could not be evaluated plainly at the draws, so its rounding and batching are unchecked."
    NEAR_A_FLOOR = (
        "The log-density is close to {level:g} where the chains are. If that is a floor for invalid points, no valid "
        "one was found and these are draws from the prior. Return -inf for an invalid point, and give init or bounds "
        "near valid ones."
    )
    RESTARTED = "The run was saved within the warm-up of another release of torch_rgess, so its warm-up started again."
    CONVERTED = (
        "The release that began this run had other inner coordinates for this model's angles or masked sites. The "
        "mixture was fitted again to the stored draws, whose log_prob is still on the old coordinates. The model's "
        "data were compared with the stored ones, but its code could not be."
    )
