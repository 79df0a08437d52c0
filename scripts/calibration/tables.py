"""The calibration's records as Markdown."""

import math
from collections import Counter
from statistics import median

from ..checkouts import Record
from ..markdown import table
from .families import FAMILIES
from .judge import NO_ANSWER, OUTCOMES, WRONG
from .trials import FORMS

LARGE = 0.03  # an error in a share of the mass, or in the log evidence


def is_large(record: Record) -> bool:
    """Whether a check that failed is off by much, and not only by more than its Monte Carlo error."""
    errors = {"quantiles": "quantile_error", "masses": "mass_error", "evidence": "evidence_error"}
    return any(not abs(record[errors[check]]) < LARGE for check in record["failed"] if check in errors)


def outcomes(records: list[Record]) -> str:
    rows = []
    for form in FORMS:
        for family in [*FAMILIES, "all"]:
            if group := [each for each in records if each["form"] == form and family in (each["family"], "all")]:
                counts, ended = Counter(each["outcome"] for each in group), [e for e in group if "failure" not in e]
                large = sum(each["outcome"] == WRONG and is_large(each) for each in group)
                costs = [float(median([e[key] for e in ended] or [math.nan])) for key in ("evaluations", "seconds")]
                rows.append([form, family, len(group), *(counts[outcome] for outcome in OUTCOMES), large, *costs])
    last = [f"wrong but converged, by {LARGE} or more", "median evaluations", "median CPU seconds"]
    return table(["form", "family", "targets", *OUTCOMES, *last], rows)


def failures(records: list[Record]) -> str:
    """A line for each run that was wrong but converged, or gave no answer."""
    return "\n".join(
        f"- {each['family']} {each['number']}, {each['form']}: {_account(each)}"
        for each in records
        if each["outcome"] in (WRONG, NO_ANSWER)
    )


def _account(record: Record) -> str:
    if record["outcome"] == NO_ANSWER:
        return f"no answer ({record['failure']})"
    coordinate, level, share = record["worst_quantile"]
    words = {
        "quantiles": f"{share:.4f} of x[{coordinate}] is below its {level} quantile",
        "masses": f"the masses are off by {record['mass_error']:.4f}",
        "evidence": f"the log evidence is off by {record['evidence_error']:.4f} ± {record['stated_error']:.4f}",
        "ESS": f"the ESS is {record['ess']:.0f}",
    }
    return "; ".join(words[check] for check in record["failed"])
