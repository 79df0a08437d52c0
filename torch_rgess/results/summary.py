"""A report in words and tables."""

import math
import textwrap
from collections.abc import Iterator, Sequence

from ..diagnostics.modes import Mode
from ..diagnostics.report import Report
from ..support.precision import resolved
from ..targets.sites import Site
from .tables import WIDTH, Bullets, Part, Table, as_html, as_text

COLUMNS = ("mean", "sd", "q5", "median", "q95", "mcse_mean", "ess_bulk", "ess_tail", "r_hat")
SHOWN_MODES = 12
SMALL_SITE, SHOWN_ELEMENTS = 8, 3  # a deterministic site is printed whole up to the first, and else only so far
FEW_SEARCHES = 100


class Summary(dict[str, dict[str, float]]):
    """Parameter -> statistic -> value. It prints as a table, followed by the modes, the evidence and the verdict."""

    _derived: Sequence[Site] = ()

    def __init__(self, report: Report, derived: Sequence[Site] = ()) -> None:
        super().__init__(report.table)
        self._report, self._derived = report, derived

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return as_html(self._parts(40))

    def text(self, rows: int = 40) -> str:
        """With at most ``rows`` latent parameters, and about as many deterministic ones."""
        return as_text(self._parts(rows))

    def _parts(self, rows: int) -> Iterator[Part]:
        report = self._report
        yield from _table(self, self._derived, rows)
        if report.symmetry is not None:
            words = f"Symmetry: {report.symmetry['order']:,} copies, by {report.symmetry['words']}."
            yield from ("", textwrap.fill(words, WIDTH))
            if report.relabelled is None:
                yield "The table is of one copy."
            else:
                yield from ("The table above averages over them. In one copy (relabel=True):", "")
                yield from _table(report.relabelled.table, (), rows)
        yield from _modes(report.modes)
        evidence = report.evidence
        figure = [f"{evidence.value:.4f} ± {evidence.error:.4f}"] if math.isfinite(evidence.value) else []
        yield from ("", f"Log evidence: {'; '.join([*figure, *filter(None, [evidence.note])]) or 'not yet known'}")
        if "searches" in (facts := report.diagnostics):
            searches = f"{facts['searches']:,} {'thrifty ' if facts.get('thrifty') else ''}searches"
            if facts.get("thrifty") and facts["searches"] < FEW_SEARCHES:
                searches = f"only {searches}, which can miss a small basin"
            times = "once" if facts["rarest_mode_finds"] == 1 else f"{facts['rarest_mode_finds']:,} times"
            yield (
                f"Search: {searches}; the rarest mode was found {times}; "
                f"estimated unseen mass {facts['unseen_mass']:.2%}"
            )
        yield f"Verdict: {'NOT converged' if report.doubts else 'converged'}"
        yield Bullets([*report.doubts, *report.cautions])


def _table(table: dict[str, dict[str, float]], derived: Sequence[Site], most: int) -> Iterator[Table]:
    def shown(labels: list[str], count: int, of: str = "") -> list[list[str]]:
        cells = [[label, *(_cell(name, table[label]) for name in COLUMNS)] for label in labels[:count]]
        return cells + [[f"... and {len(labels) - count:,} more{of}"]] * (len(labels) > count)

    sites = {site.name: own for site in derived if (own := [label for label in site.labels() if label in table])}
    apart = {label for labels in sites.values() for label in labels}
    rows = shown([label for label in table if label not in apart], most)
    limit = len(rows) + most
    for number, (name, labels) in enumerate(sites.items()):
        if len(rows) >= limit:
            rows.append([f"... and {len(sites) - number:,} more deterministic sites"])
            break
        rows += shown(labels, len(labels) if len(labels) <= SMALL_SITE else SHOWN_ELEMENTS, f" of {name}")
    if rows:
        yield Table(rows, ["", *COLUMNS])


def _modes(modes: list[Mode]) -> Iterator[Part]:
    if not modes:
        return
    copied = any(mode.copies > 1 for mode in modes)
    yield from ("", f"{len(modes)} {'distinct ' * copied}mode{'s' * (len(modes) > 1)}")
    rows = [
        [
            f"  mode {number}",
            f"mass {mode.mass:.3f} ± {mode.mass_error:.3f}",
            *[f"{mode.copies:,} cop{'y' if mode.copies == 1 else 'ies'}"] * copied,
            _place(mode),
        ]
        for number, mode in enumerate(modes[:SHOWN_MODES])
    ]
    if rest := modes[SHOWN_MODES:]:
        rows.append([f"  ... and {len(rest)} more, of mass {sum(mode.mass for mode in rest):.3f}"])
    yield Table(rows)


def _cell(name: str, row: dict[str, float]) -> str:
    value = row[name]
    if name.startswith("ess"):
        return f"{value:.0f}"
    if name in ("r_hat", "mcse_mean"):
        return f"{value:.3f}" if name == "r_hat" else f"{value:.2g}"
    return resolved(value, row["sd"])


def _place(mode: Mode) -> str:
    values = list(map(resolved, mode.location.tolist(), mode.spread.tolist()))
    return f"at ({', '.join(values[:6])}{', ...' * (len(values) > 6)})"
