"""Whether the answer can be trusted, in words that say what to try."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.split_hmc import TOLERATED_DIVERGENCES
from ..support.precision import resolved, spacing
from ..targets.base import Target
from .chains import MIN_DRAWS
from .evidence import estimate
from .report import Report, build
from .running import RunningStatistics, Tally

# Split R-hat of stationary chains is about 1 + (τ - 1)/draws, for autocorrelation time τ, so the usual 1.01 would
# fail short chains that are right. At 1.05 each chain has some twenty effective draws, and has forgotten its start.
MAX_R_HAT = 1.05
MAX_NESTED_R_HAT = 1.01
MAX_STRAY = 5.0  # sds between one chain's mean and the others'
MIN_ESS = 400  # Vehtari et al. (2021)
DRIFT_SCORE, DRIFT_SIZE = 5.0, 0.05  # a trend must be beyond chance, and this many sds over the run
CHANCE_DIVERGENCES = 2  # say nothing of their rate, however short the run
LOST = 0.002  # of the mass. Proposals reach only a little way into a region that fails, so this errs low
COARSE = 0.05  # a rounding step that changes densities by 5%, or moves a coordinate by 5% of its sd


def assess(running: RunningStatistics, tally: Tally, target: Target, jumps: bool) -> Report:
    report, table = build(running, tally, target, jumps)
    labels = [*target.columns.labels(), "the log-density"]
    mixing = [*_mixing(table, labels, running), *_mode_mixing(report, running), *_coverage(tally)]
    doubts = [*mixing, *_precision(table, labels, report, target, running)]
    if tally.capped > 1e-3 * tally.transitions:
        doubts.append(
            f"{tally.capped / tally.transitions:.1%} of the draws found no acceptable point and stayed put. The "
            "log-density may be noisy or spiky, or the mixture far too wide: check both, and try float64."
        )
    if tally.lost > LOST * tally.transitions:
        doubts.append(
            f"The function failed where there is mass: at about {tally.lost / (tally.lost + tally.transitions):.1%} of "
            "it, and more may lie beyond. Those points were rejected, so the draws and the evidence lack it. Mend the "
            "function or raise its timeout; if it is right to exclude them, return -inf there."
        )
    cautions = []
    if tally.divergences > max(TOLERATED_DIVERGENCES * tally.transitions, CHANCE_DIVERGENCES):
        doubts.append(
            f"{tally.divergences:,} trajectories diverged ({tally.divergences / tally.transitions:.2%}), so the chains "
            "avoid a place that is too stiff for them, such as a funnel's neck. sample_stats['diverging'] shows where. "
            "Reparameterise it, or tighten the prior of its scale."
        )
    elif tally.divergences:
        cautions.append(
            f"{tally.divergences:,} of {tally.transitions:,} trajectories diverged, too few to bias the bulk. Far "
            "tails may be too thin: sample_stats['diverging'] shows where."
        )
    if doubts and tally.bridge is not None and report.evidence.note is None:
        note = "unreliable, since bridge sampling rests on the draws, which are in doubt"
        return replace(
            report, evidence=replace(report.evidence, note=note, unreliable=True), doubts=doubts, mixed=not mixing
        )
    if report.evidence.unreliable:
        cautions.append(f"The log evidence is {report.evidence.note}. Raise warmup_steps for a closer mixture.")
    return replace(report, doubts=doubts, cautions=cautions, mixed=not mixing)


def _mixing(table: dict[str, Tensor], labels: list[str], running: RunningStatistics) -> Iterator[str]:
    if running.draws < MIN_DRAWS:
        yield f"{running.draws} draw(s) for each chain are too few to judge. Raise num_samples to {MIN_DRAWS} or more."
        return
    if table["r_hat"].isnan().all():
        yield "The chains never moved. Check that the log-density is finite around the start, and any given mixture."
        return
    chains = running.sums.shape[1]
    # Superchains of one or two chains are no more than plain chains, and get the plain limit.
    nested_limit = MAX_NESTED_R_HAT if chains >= 128 else MAX_R_HAT
    for name, finding, limit in [
        ("r_hat", "R-hat is {:.3f}", MAX_R_HAT),
        ("nested_r_hat", "nested R-hat is {:.3f}", nested_limit),
        ("stray", "one stays {:.1f} sd from the rest", MAX_STRAY),
    ]:
        values = table[name].nan_to_num(1.0, posinf=torch.inf)
        if values.max() > limit:
            yield (
                f"The chains disagree: {finding.format(values.max())} for {labels[int(values.argmax())]}, above "
                f"{limit}. Raise num_samples or warmup_steps. If it persists, chains are trapped or the target is "
                "improper: use the default sampler with more exploration, check the priors, or reparameterise."
            )
            break
    sizes = table["ess_bulk"].minimum(table["ess_tail"])[:-1].nan_to_num(0.0)
    if sizes.min() < MIN_ESS:
        yield (
            f"The effective sample size is only {sizes.min():.0f} for {labels[int(sizes.argmin())]}, below "
            f"{MIN_ESS}. Raise num_samples or num_chains."
        )
    drift = table["drift"].abs().masked_fill(~(table["drift_score"].abs() > DRIFT_SCORE), 0.0)
    if drift.max() > DRIFT_SIZE:
        yield (
            f"The chains are still drifting: {labels[int(drift.argmax())]} moved by {drift.max():.2f} sd over the "
            "run. Raise warmup_steps; if the drift never ends, the target is improper."
        )


def _mode_mixing(report: Report, running: RunningStatistics) -> Iterator[str]:
    for number, mode in enumerate(report.modes):
        # The variance of a chain's share, as a part of the p(1 - p) that chains which never moved would have.
        stuck = mode.mass_error**2 * len(running.visits) / max(mode.mass * (1 - mode.mass), 1e-300)
        if 0.01 < mode.mass < 0.99 and running.draws >= MIN_DRAWS and stuck > max(0.2, 2 / running.draws):
            yield (
                f"Chains seldom enter or leave mode {number}, so its mass of {mode.mass:.3f} reflects where they "
                "started. Use the default sampler, or raise num_samples."
            )
            return


def _coverage(tally: Tally) -> Iterator[str]:
    # Trajectories reach places that jumps do not, so under the gradient move a large weight must be measured first.
    if tally.weights is None or tally.weights.count < 1000 or tally.bridge is not None:
        return
    share = estimate(tally.weights).largest_share
    # Where jumps work at all, one outweighing the rest means mass that the chains have next to no way to reach.
    if share > 0.05 and tally.jumps > 0.1 * tally.transitions:
        yield (
            f"One proposal found {share:.0%} of the estimated mass, in a place that the mixture barely covers, such "
            "as a missed mode, a funnel's neck or an improper tail. Raise exploration or warmup_steps, or "
            "reparameterise."
        )


def _precision(
    table: dict[str, Tensor], labels: list[str], report: Report, target: Target, running: RunningStatistics
) -> Iterator[str]:
    size = abs(float(table["median"][-1]))
    if (step := spacing(size, target.value_dtype)) > COARSE:
        yield (
            f"{target.value_dtype} is too coarse for a log-density of size {size:.1e}: it moves in steps of "
            f"{step:.2g}. Use float64, or drop constant terms from the log-density."
        )
    stepped = [each.tolist() for each in (target.columns.fixed, target.columns.discrete) if each is not None]
    free = [not any(flags) for flags in zip([False] * len(labels), *stepped, strict=False)]
    # A number that was typed with few digits has lost nothing by being in float32.
    singles = [size for size in target.singles if float(f"{size:.4g}") != size]
    for mode in report.modes:
        if mode.mass < 0.01 or mode.mass * running.draws * len(running.visits) < 16:
            break
        for label, place, width, moves in zip(labels, mode.location.tolist(), mode.spread.tolist(), free, strict=False):
            # A simplex or a Cholesky factor may all but fix an element at 1, which is no sign of trouble.
            if not moves or not place or (abs(place) == 1 and target.columns.fixed is not None):
                continue
            if spacing(place, torch.float32) <= 4 * COARSE * width:
                continue
            where = f"{label}, at {resolved(place, width or spacing(place, target.draw_dtype), 6)} ± {width:.1g}"
            if spacing(place, target.draw_dtype) > 4 * COARSE * width:
                advice = "Ask for float64 draws, or centre it" if target.draw_dtype == torch.float32 else "Centre it"
                yield f"{target.draw_dtype} is too coarse for {where}. {advice}."
                return
            if near := [size for size in singles if 0.5 < size / abs(place) < 2]:
                yield (
                    f"The target holds {near[0]:.10g} in float32, which is too coarse for {where}. Make its tensors "
                    "float64, as torch.set_default_dtype(torch.float64) does, or centre them."
                )
                return
