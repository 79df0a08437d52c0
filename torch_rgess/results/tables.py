"""Paragraphs and tables, laid out as text for a terminal or as HTML for a notebook."""

import textwrap
from collections.abc import Iterable
from html import escape
from typing import NamedTuple

WIDTH = 110


class Table(NamedTuple):
    rows: list[list[str]]  # a row of one cell spans them all
    header: list[str] | None = None  # with one, the cells after the first of each row are set to the right


class Bullets(NamedTuple):
    items: list[str]


Part = str | Table | Bullets
"""An empty string is a gap."""


def as_text(parts: Iterable[Part]) -> str:
    lines: list[str] = []
    for part in parts:
        if isinstance(part, Table):
            lines += _aligned(part)
        elif isinstance(part, Bullets):
            for item in part.items:
                lines += textwrap.wrap(item, WIDTH, initial_indent="  - ", subsequent_indent="    ")
        else:
            lines.append(part)
    return "\n".join(lines).strip("\n")


def as_html(parts: Iterable[Part]) -> str:
    """The classes keep MathJax away from a dollar in a user's name."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_element, parts))}</div>'


def _aligned(table: Table) -> list[str]:
    rows = table.rows if table.header is None else [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*(row for row in rows if len(row) > 1), strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if table.header and index else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=False))
        ).rstrip()
        for row in rows
    ]


def _element(part: Part) -> str:
    if isinstance(part, Bullets):
        return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in part.items)}</ul>" * bool(part.items)
    if not isinstance(part, Table):
        return f"<p>{escape(part)}</p>" * bool(part)
    head = "".join(f"<th>{escape(cell)}</th>" for cell in part.header or [])
    body, span = "", max(map(len, part.rows))
    for first, *rest in part.rows:
        cells = "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        body += f'<tr><td style="text-align:left" colspan="{1 if rest else span}">{escape(first)}</td>{cells}</tr>'
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
