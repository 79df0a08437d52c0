"""The report on a symmetric posterior, from its draws in one copy and the same draws spread over all."""

import math
from dataclasses import replace

from ..symmetry.copies import Copies
from .report import Report

OF_MODES = ("mode_switches_per_draw", "mode_traffic")


def of_whole(one: Report, spread: Report, copies: Copies, order: int, words: str) -> Report:
    """The report on all copies. Its verdict is ``one``'s, since random labels would hide chains that are stuck."""
    distinct = [
        replace(mode, copies=copies.counts[label]) for mode, label in zip(one.modes, one.mode_order, strict=True)
    ]
    relabelled = Report(one.table, modes=distinct, mode_order=one.mode_order)
    listed = relabelled if copies.listing is None else spread
    return replace(
        one,
        table=spread.table,
        modes=listed.modes,
        mode_order=listed.mode_order,
        diagnostics=one.diagnostics | {key: spread.diagnostics[key] for key in OF_MODES},
        evidence=replace(one.evidence, value=one.evidence.value + math.log(order)),
        symmetry={"order": order, "words": words},
        relabelled=relabelled,
    )
