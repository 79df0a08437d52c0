"""Models side by side: their evidences, their posterior probabilities, and each run's verdict."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from ..diagnostics.report import Report
from ..errors import InputError, SamplingWarning
from .rerunning import same_data
from .result import Result
from .tables import Bullets, Part, Table, as_html, as_text

NOT_ONE_DATA_SET = "Their observed values differ, and evidences compare models only on the same data."


class Comparison(dict[str, dict[str, Any]]):
    """Name -> ``log_evidence``, ``log_evidence_error``, ``probability``, ``ess_bulk`` and ``converged``."""

    def __init__(self, reports: Mapping[str, Report], weighed: bool = True) -> None:
        """Without ``weighed`` the runs are not rivals, and have no probabilities."""
        known = {name: each.evidence.value for name, each in reports.items() if math.isfinite(each.evidence.value)}
        weights = {name: math.exp(value - max(known.values())) for name, value in known.items() if weighed}
        super().__init__(
            {
                name: {
                    "log_evidence": report.evidence.value,
                    "log_evidence_error": report.evidence.error,
                    "probability": weights[name] / sum(weights.values()) if name in weights else math.nan,
                    "ess_bulk": report.diagnostics.get("ess_bulk", math.nan),
                    "converged": not report.doubts,
                }
                for name, report in reports.items()
            }
        )
        self.warnings = [
            *(f"{name} is NOT converged. {each.doubts[0]}" for name, each in reports.items() if each.doubts),
            *(
                f"The log evidence of {name} is {each.evidence.note}."
                + " The probabilities are among the others." * (bool(weights) and name not in weights)
                for name, each in reports.items()
                if each.evidence.note is not None
            ),
        ]
        self._weighed, self._cautions = weighed, {name: len(each.cautions) for name, each in reports.items()}

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())

    def _parts(self) -> Iterator[Part]:
        rows = [
            [
                str(name),
                f"{row['log_evidence']:.3f} ± {row['log_evidence_error']:.3f}",
                *[f"{row['probability']:.3g}"] * self._weighed,
                f"{row['ess_bulk']:.0f}",
                ("converged" if row["converged"] else "NOT converged") + _cautions(self._cautions[name]),
            ]
            for name, row in self.items()
        ]
        yield Table(rows, ["", "log evidence", *["probability"] * self._weighed, "ess_bulk", "verdict"])
        yield Bullets(self.warnings)


def _cautions(count: int) -> str:
    return f", {count} caution{'s' * (count > 1)}" if count else ""


def compare(results: Mapping[str, Result]) -> Comparison:
    """Compare models of the same data by their evidence, with equal prior probabilities.

    Args:
        results: each model's result, by a name of your choice.

    Returns:
        A dict by name of ``log_evidence``, ``log_evidence_error``, ``probability``, ``ess_bulk`` and ``converged``,
        which prints as a table. Any doubt about a run is printed below it, and issued as a warning.
    """
    if not isinstance(results, Mapping) or not results or not all(isinstance(r, Result) for r in results.values()):
        raise InputError('compare needs a dict of results by name, as in rg.compare({"line": first, "curve": second}).')
    comparison = Comparison({name: result._report for name, result in results.items()})
    observed = [
        torch.cat([values.double().flatten() for values in result._data.values()]).sort().values
        for result in results.values()
        if result._data
    ]
    if not all(same_data(observed[0], each) for each in observed[1:]):
        comparison.warnings.append(NOT_ONE_DATA_SET)
    for message in comparison.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return comparison
