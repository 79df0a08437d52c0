"""A report as text."""

import math
import textwrap

from ..diagnostics.modes import Mode
from ..diagnostics.report import Report
from ..support.precision import resolved

COLUMNS = ("mean", "sd", "q5", "median", "q95", "mcse_mean", "ess_bulk", "ess_tail", "r_hat")
SHOWN_MODES = 12
FEW_SEARCHES = 100


class Summary(dict[str, dict[str, float]]):
    """Parameter -> statistic -> value. It prints as a table, followed by the modes, the evidence and the verdict."""

    def __init__(self, report: Report) -> None:
        super().__init__(report.table)
        self._report = report

    def __repr__(self) -> str:
        return self.text()

    def text(self, rows: int = 40) -> str:
        report = self._report
        lines = _table(self, rows)
        if report.symmetry is not None:
            lines += [
                "",
                *textwrap.wrap(f"Symmetry: {report.symmetry['order']:,} copies, by {report.symmetry['words']}.", 110),
            ]
            if report.relabelled is None:
                lines.append("The table is of one copy.")
            else:
                lines += ["The table above averages over them. In one copy (relabel=True):", ""]
                lines += _table(report.relabelled.table, rows)
        if report.modes:
            copied = any(mode.copies > 1 for mode in report.modes)
            lines += ["", f"{len(report.modes)} {'distinct ' * copied}mode{'s' * (len(report.modes) > 1)}"]
            lines += _aligned(
                [
                    [
                        f"  mode {number}",
                        f"mass {mode.mass:.3f} ± {mode.mass_error:.3f}",
                        *[f"{mode.copies:,} cop{'y' if mode.copies == 1 else 'ies'}"] * copied,
                        _place(mode),
                    ]
                    for number, mode in enumerate(report.modes[:SHOWN_MODES])
                ],
                right=False,
            )
            if rest := report.modes[SHOWN_MODES:]:
                lines.append(f"  ... and {len(rest)} more, of mass {sum(mode.mass for mode in rest):.3f}")
        evidence = report.evidence
        figure = [f"{evidence.value:.4f} ± {evidence.error:.4f}"] if math.isfinite(evidence.value) else []
        lines += ["", f"Log evidence: {'; '.join([*figure, *filter(None, [evidence.note])]) or 'not yet known'}"]
        if "searches" in (facts := report.diagnostics):
            searches = f"{facts['searches']:,} {'thrifty ' if facts.get('thrifty') else ''}searches"
            if facts.get("thrifty") and facts["searches"] < FEW_SEARCHES:
                searches = f"only {searches}, which can miss a small basin"
            times = "once" if facts["rarest_mode_finds"] == 1 else f"{facts['rarest_mode_finds']:,} times"
            lines.append(
                f"Search: {searches}; the rarest mode was found {times}; "
                f"estimated unseen mass {facts['unseen_mass']:.2%}"
            )
        lines.append(f"Verdict: {'NOT converged' if report.doubts else 'converged'}")
        for warning in [*report.doubts, *report.cautions]:
            lines += textwrap.wrap(warning, 110, initial_indent="  - ", subsequent_indent="    ")
        return "\n".join(lines).strip("\n")


def _table(table: dict[str, dict[str, float]], rows: int) -> list[str]:
    cells = [[label, *(_cell(name, row) for name in COLUMNS)] for label, row in list(table.items())[:rows]]
    lines = _aligned([["", *COLUMNS], *cells]) if cells else []
    return lines + [f"... and {len(table) - rows} more"] * (len(table) > rows)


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


def _aligned(rows: list[list[str]], right: bool = True) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            domain.rjust(width) if right and index else domain.ljust(width)
            for index, (domain, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
