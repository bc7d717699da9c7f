"""A summary as text, HTML and LaTeX. In each, the caller's names are escaped so that they stay text."""

import html
import re
import textwrap
import unicodedata
from itertools import zip_longest
from typing import Any

#: A row of headings, then the body. The first cell of each row is a name.
Table = list[list[str]]

# What fits a page of the article class, in characters and rows.
_LATEX_WIDTH, _LATEX_ROWS = 73, 25
_NEGATIVE = re.compile(r"-(inf|[0-9.]+(e[-+][0-9]+)?)")

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma"
_GREEK += " tau upsilon phi chi psi omega"
_LATIN = "ss ae AE oe OE o O l L"
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "#$%&_{}"},
    # After a line break these two would be read as its arguments; the others form ligatures.
    **{symbol: "{" + symbol + "}" for symbol in "[*`'"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    **{letter: f"{{\\{name}}}" for letter, name in zip("ßæÆœŒøØłŁ", _LATIN.split(), strict=True)},
    **{chr(0x3B1 + at): "o" if name == "o" else f"$\\{name}$" for at, name in enumerate(_GREEK.split())},
    **{letter: f"$\\{name}$" for letter, name in zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITALS.split(), strict=True)},
    "°": r"$^\circ$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "²": "$^2$",
    "³": "$^3$",
    "\u00b5": r"$\mu$",
    "–": "{-}",
}
_COMBINING_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING_MARKS, "`'^~=u.\"rHvc", strict=True))


class Summary:
    """The tables and notes of `L0Results.summary`. It prints as text and shows as HTML in a notebook."""

    def __init__(
        self, title: str, left: dict[str, str], right: dict[str, str], tables: list[Table], notes: list[str]
    ) -> None:
        sides = ([(f"{key}:", value) for key, value in side.items()] for side in (left, right))
        facts = [[*first, *second] for first, second in zip_longest(*sides, fillvalue=("", ""))]
        self._title = title
        self._facts = [[printable(cell) for cell in row] for row in facts]
        self._tables = [[[printable(cell) for cell in row] for row in table] for table in tables]
        self._notes = [printable(note) for note in notes]

    def as_text(self) -> str:
        """Plain text, in statsmodels' layout."""
        halves = [max(_width(row[at] + row[at + 1]) + 1 for row in self._facts) for at in (0, 2)]
        layouts = [self._widths(table) for table in self._tables]
        total = max(78, sum(halves) + 3, *map(sum, layouts))
        left = min(max(halves[0], (total - 3) // 2), total - 3 - halves[1])
        lines = [self._title.center(total), "=" * total]
        for a, b, c, d in self._facts:
            lines.append(f"{_justified(a, b, left)}   {_justified(c, d, total - 3 - left)}")
        for table, widths in zip(self._tables, layouts, strict=True):
            padding = min((total - sum(widths)) // (len(widths) - 1), 4)
            widths[1:] = [width + padding for width in widths[1:]]
            heading, *rows = (
                _justified(row[0], "", widths[0]) + "".join(map(str.rjust, row[1:], widths[1:]))
                for row in table
            )
            lines += ["=" * total, heading, "-" * total, *rows]
        lines.append("=" * total)
        for note in self._notes:
            lines += textwrap.wrap(note, min(total, 100), break_on_hyphens=False, subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def _widths(self, table: Table) -> list[int]:
        """Tables with the same headings line up."""
        body = [row for other in self._tables if other[0][1:] == table[0][1:] for row in other]
        first, *rest = (max(map(_width, column)) for column in zip(*body, strict=True))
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
        lines = [r"\begin{center}", rf"\textbf{{{_latex(self._title)}}}\par\medskip", r"\small\tabcolsep=4pt"]
        lines += _tabular("lrlr", 24, self._facts)
        for heading, *rows in self._tables:
            room = max(_LATEX_WIDTH - sum(self._widths([heading, *rows])[1:]), 18)
            # A tabular cannot cross a page, so a long table is several.
            for first in range(0, len(rows), _LATEX_ROWS):
                some = rows[first : first + _LATEX_ROWS]
                lines += _tabular("l" + "r" * (len(heading) - 1), room, [heading], some)
        notes = [rf"\noindent {_latex(note)}\par" for note in self._notes]
        return "\n".join([*lines, r"\end{center}", *notes])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def number(value: Any) -> str:
    """Four decimals where they show at least three digits and at most nine."""
    if isinstance(value, complex):
        return f"{value:.4g}"
    return f"{value:.4f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.3e}"


def probability(value: float) -> str:
    if value < 1e-99:
        return "<1e-99"
    return f"{value:.1e}" if value < 0.001 else f"{value:.3f}"


def _tabular(alignment: str, room: int, *sections: Table) -> list[str]:
    """A cell of more than `room` characters takes several lines."""

    def cell(text: str, side: str) -> str:
        if side == "r" and _NEGATIVE.fullmatch(text):
            return f"$-${text[1:]}"
        # A letter that LaTeX cannot set is shown as its code point, which takes more room.
        codes = ((letter, _latex_letter(letter)) for letter in unicodedata.normalize("NFC", text))
        text = "".join(code if code.startswith("(U+") else letter for letter, code in codes)
        if len(text) <= room:
            return _latex(text)
        parts = r"\\ ".join(map(_latex, textwrap.wrap(text, room)))
        return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{parts}\end{{tabular}}"

    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
    for section in sections:
        lines += [*(" & ".join(map(cell, row, alignment)) + r" \\" for row in section), r"\hline"]
    return [*lines, r"\end{tabular}\par\medskip"]


def _justified(left: str, right: str, width: int) -> str:
    return left + " " * (width - _width(left + right)) + right


def printable(text: str) -> str:
    """`text` with line breaks, terminal escapes and the like spelt out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _width(text: str) -> int:
    """The cells of a terminal that `text` fills."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.combining(letter) > 0 for letter in text)


def _latex(text: str) -> str:
    """ASCII that pdflatex sets as `text`. A character that its fonts lack becomes its code point."""
    escaped = "".join(map(_latex_letter, unicodedata.normalize("NFC", text)))
    return escaped.replace("--", "-{}-").replace("--", "-{}-")


def _latex_letter(letter: str) -> str:
    if letter in _LATEX or letter.isascii():
        return _LATEX.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(letter):04X})"
