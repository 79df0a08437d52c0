"""Everything that is said about a run's draws, computed from its running statistics."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.sums import middle
from ..support.trees import portable
from ..targets.base import Target
from . import chains
from .bridge import bridged
from .evidence import Evidence, estimate
from .modes import Mode, measure
from .running import RunningStatistics, Tally

SUPERCHAINS = 16
SHOWN = ("mean", "sd", "q5", "median", "q95", "mcse_mean", "ess_bulk", "ess_tail", "r_hat", "nested_r_hat")


@portable
@dataclass(frozen=True)
class Report:
    table: dict[str, dict[str, float]] = field(default_factory=dict)  # parameter -> statistic -> value
    diagnostics: dict[str, Any] = field(default_factory=dict)
    modes: list[Mode] = field(default_factory=list)
    mode_order: list[int] = field(default_factory=list)  # each mode's label in the stored draws
    evidence: Evidence = field(default_factory=Evidence)
    doubts: list[str] = field(default_factory=list)  # any of these makes the verdict false
    cautions: list[str] = field(default_factory=list)
    mixed: bool = False  # none of the doubts is one that more draws could lift
    finished: bool = True  # if not, one of the doubts says so
    symmetry: dict[str, Any] | None = None  # its "order", and "words" for it
    relabelled: "Report | None" = None  # the table and the distinct modes, in one copy

    def mode_numbers(self, labels: Tensor) -> Tensor:
        """Stored labels as indices into ``modes``; -1 for one that is too slight, or too recent, to be listed."""
        numbers, order = torch.full((2**15,), -1, device="cpu"), self.mode_order
        numbers[torch.tensor(order, dtype=torch.long, device="cpu")] = torch.arange(len(order), device="cpu")
        return numbers[labels.long()]


def tabulate(running: RunningStatistics, target: Target) -> dict[str, Tensor]:
    """Statistics of each column, the log-density last. Those from moments cover every chain."""
    draws, count = running.draws, running.sums.shape[1]
    means, squares = running.sums[0] / draws, running.sums[1] / draws
    variances = (squares - means.square()).clamp_min(0) * draws / max(draws - 1, 1)
    total = count * draws
    sd = ((squares.mean(0) - means.mean(0).square()).clamp_min(0) * total / max(total - 1, 1)).sqrt()
    table = {"mean": running.origin + means.mean(0), "sd": sd, **chains.of_all_chains(running.sample, means, sd)}
    table["mcse_mean"] = sd / table.pop("ess_mean").sqrt()
    for name in ("mean", "q5", "median", "q95"):
        table[name] = torch.cat([target.wrap(table[name][:-1]), table[name][-1:]])
    missing = torch.full_like(sd, torch.nan)
    several = count > 1 and draws > 1
    table["nested_r_hat"] = chains.nested_r_hat(means, variances, min(SUPERCHAINS, count)) if several else missing
    # A few chains stuck far away barely move R-hat. This is the farthest chain's distance from the others, in sds;
    # counting its own variance spares a chain that merely visited a heavy tail.
    strays = (means - middle(means, 0)).abs() / (variances + variances.mean(0)).sqrt()
    table["stray"] = strays.amax(0) if several else missing
    # Each chain's least-squares trend over the whole run, in sds, and how far their mean is from none.
    trends = (running.sums[2] - (draws - 1) / 2 * running.sums[0]) * 12 / max(draws**2 - 1, 1) / sd
    table["drift"] = trends.mean(0)
    table["drift_score"] = trends.mean(0) / trends.std(0) * math.sqrt(count) if several and count >= 16 else missing
    # A coordinate that the support fixes, such as the unit diagonal of a correlation matrix, has nothing to diagnose.
    fixed = (
        torch.zeros_like(sd, dtype=torch.bool) if target.columns.fixed is None else pad(target.columns.fixed, (0, 1))
    )
    fixed[-1] = sd[-1] <= 1e-12 * table["mean"][-1].abs()  # nor has the log-density of a uniform target
    for name in ("r_hat", "nested_r_hat", "stray", "drift_score"):
        table[name] = table[name].masked_fill(fixed | (sd == 0), torch.nan)
    for name in ("ess_bulk", "ess_tail"):
        table[name] = table[name].masked_fill(fixed & ~table[name].isnan(), total)
    return table


def build(running: RunningStatistics, tally: Tally, target: Target, jumps: bool) -> tuple[Report, dict[str, Tensor]]:
    """A report with no verdict yet, and the full table to base one on."""
    columns = tabulate(running, target)
    rows = torch.stack([columns[name][:-1] for name in SHOWN], 1).tolist()
    modes, order = measure(running, target.wrap)
    by_jumps = None if tally.weights is None else estimate(tally.weights)
    if target.no_evidence is not None:
        evidence = Evidence(note=f"undefined, since {target.no_evidence}")
    elif tally.bridge is not None:
        evidence = bridged(tally.bridge, tally.pivot)
    elif by_jumps is None:
        evidence = Evidence(note='undefined, since only kernel="rgess" makes the independent proposals that it needs')
    else:
        evidence = by_jumps
    traffic = running.traffic[order][:, order]
    diagnostics = {
        **{name: worst(columns[name][:-1], largest=True) for name in ("r_hat", "nested_r_hat")},
        **{name: worst(columns[name][:-1], largest=False) for name in ("ess_bulk", "ess_tail")},
        "rejections_per_draw": tally.rejections / tally.transitions,
        "jump_acceptance": tally.jumps / tally.transitions if jumps else math.nan,
        "mode_switches_per_draw": float((traffic.sum() - traffic.trace()) / traffic.sum().clamp_min(1)),
        "mode_traffic": traffic.tolist(),
        "capped_draws": tally.capped,
        "divergences": tally.divergences,
        "pareto_k": math.nan if by_jumps is None else by_jumps.pareto_k,
    }
    masked_out = [False] * len(rows) if target.columns.masked_out is None else target.columns.masked_out.tolist()
    listed = [
        (label, row) for label, row, hidden in zip(target.columns.labels(), rows, masked_out, strict=True) if not hidden
    ]
    table = {label: dict(zip(SHOWN, row, strict=True)) for label, row in listed}
    return Report(table, diagnostics, modes, order, evidence), columns


def worst(values: Tensor, largest: bool) -> float:
    known = [value for value in values.tolist() if not math.isnan(value)]
    return float((max if largest else min)(known, default=math.nan))
