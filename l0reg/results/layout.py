"""A summary as text, HTML and LaTeX."""

import html
import re
import textwrap
from collections.abc import Callable
from itertools import zip_longest

from l0reg.results.escaping import latex, printable, settable, width_of

#: A row of headings, then the body. The first cell of each row is a name.
Table = list[list[str]]

# What fits a page of the article class, in characters and rows.
_LATEX_WIDTH, _LATEX_ROWS = 73, 25
_NEGATIVE = re.compile(r"-(inf|[0-9.]+(e[-+][0-9]+)?)")


class Summary:
    """The tables and notes of `L0Results.summary`. It prints as text and shows as HTML in a notebook."""

    def __init__(
        self, title: str, left: dict[str, str], right: dict[str, str], tables: list[Table], notes: list[str]
    ) -> None:
        sides = ([(f"{key}:", value) for key, value in side.items()] for side in (left, right))
        facts = [[*first, *second] for first, second in zip_longest(*sides, fillvalue=("", ""))]
        self._title = title
        self._facts = _each(printable, facts)
        self._tables = [_each(printable, table) for table in tables]
        self._notes = [printable(note) for note in notes]

    def as_text(self) -> str:
        """Plain text, in statsmodels' layout."""
        halves = [max(width_of(row[at] + row[at + 1]) + 1 for row in self._facts) for at in (0, 2)]
        layouts = [self._widths(table) for table in self._tables]
        total = max(78, sum(halves) + 3, *map(sum, layouts))
        left = min(max(halves[0], (total - 3) // 2), total - 3 - halves[1])
        lines = [self._title.center(total), "=" * total]
        for a, b, c, d in self._facts:
            lines.append(f"{_apart(a, b, left)}   {_apart(c, d, total - 3 - left)}")
        for table, widths in zip(self._tables, layouts, strict=True):
            spare = min((total - sum(widths)) // (len(widths) - 1), 4)
            widths[1:] = [width + spare for width in widths[1:]]
            heading, *rows = (
                _apart(row[0], "", widths[0]) + "".join(map(str.rjust, row[1:], widths[1:])) for row in table
            )
            lines += ["=" * total, heading, "-" * total, *rows]
        lines.append("=" * total)
        for note in self._notes:
            lines += textwrap.wrap(note, min(total, 100), break_on_hyphens=False, subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def _widths(self, table: Table) -> list[int]:
        """Tables with the same headings line up."""
        body = [row for other in self._tables if other[0][1:] == table[0][1:] for row in other]
        first, *rest = (max(map(width_of, column)) for column in zip(*body, strict=True))
        return [first, *(max(width + 2, 9) for width in rest)]

    def as_html(self) -> str:
        """A fragment of HTML."""

        def row(cells: list[str], tags: list[str]) -> str:
            parts = (f"<{tag}>{html.escape(cell)}</{tag}>" for cell, tag in zip(cells, tags, strict=True))
            return f"<tr>{''.join(parts)}</tr>"

        # The classes stop a notebook's MathJax from reading the text between two dollar signs.
        lines = ['<div class="tex2jax_ignore mathjax_ignore">', '<table class="simpletable">']
        lines.append(f"<caption>{html.escape(self._title)}</caption>")
        lines += [*(row(cells, ["th", "td"] * 2) for cells in self._facts), "</table>"]
        for heading, *rows in self._tables:
            lines += ['<table class="simpletable">', row(heading, ["th"] * len(heading))]
            lines += [*(row(cells, ["th"] + ["td"] * (len(cells) - 1)) for cells in rows), "</table>"]
        return "\n".join([*lines, *(f"<p>{html.escape(note)}</p>" for note in self._notes), "</div>"])

    def as_latex(self) -> str:
        """A fragment of LaTeX that needs no package."""

        lines = [r"\begin{center}", rf"\textbf{{{latex(self._title)}}}\par\medskip", r"\small\tabcolsep=4pt"]
        lines += _tabular("lrlr", 24, self._facts)
        for heading, *rows in self._tables:
            room = max(_LATEX_WIDTH - sum(self._widths([heading, *rows])[1:]), 18)
            # A tabular cannot cross a page, so a long table is several.
            for first in range(0, len(rows), _LATEX_ROWS):
                some = rows[first : first + _LATEX_ROWS]
                lines += _tabular("l" + "r" * (len(heading) - 1), room, [heading], some)
        return "\n".join(
            [*lines, r"\end{center}", *(rf"\noindent {latex(note)}\par" for note in self._notes)]
        )

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _tabular(alignment: str, room: int, *sections: Table) -> list[str]:
    """A cell of more than `room` characters takes several lines."""

    def cell(text: str, side: str) -> str:
        if side == "r" and _NEGATIVE.fullmatch(text):
            return f"$-${text[1:]}"
        if len(text := settable(text)) <= room:
            return latex(text)
        parts = r"\\ ".join(map(latex, textwrap.wrap(text, room)))
        return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{parts}\end{{tabular}}"

    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
    for section in sections:
        lines += [*(" & ".join(map(cell, row, alignment)) + r" \\" for row in section), r"\hline"]
    return [*lines, r"\end{tabular}\par\medskip"]


def _each(change: Callable[[str], str], table: Table) -> Table:
    return [[change(cell) for cell in row] for row in table]


def _apart(left: str, right: str, width: int) -> str:
    return left + " " * (width - width_of(left + right)) + right
