"""Signs that a table or a formula is not what was meant, and what to tell the caller."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.formula.functions import BUILTIN_NAMES
from l0reg.inputs.names import suggestion
from l0reg.inputs.tables import FEW_LEVELS, Kind, example_of, kinds_of
from l0reg.utils.arrays import Bools
from l0reg.utils.labels import quoted, shown

# A number as people write it, with signs, separators or a currency; then one with a unit, such as "70 kg".
_NUMBER = re.compile(r"[-+−–(<>≤≥'$€£¥\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-%)$€£¥\s]*").fullmatch  # noqa: RUF001
_MEASURE = re.compile(r"[-+−]?\d[\d.,]*\s*[^\W\d_]{1,4}").fullmatch
_AMOUNT = r"[$€£¥]?\s*[-−]?\d[\d.,]*\s*([%$€£¥]|[^\W\d_]+)?"
# A range such as "<25", "25-29" or "65+".
_BAND = re.compile(rf"([<>]=?|[≤≥])\s*{_AMOUNT}|{_AMOUNT}\s*([-–—]|to)\s*{_AMOUNT}|{_AMOUNT}\+").fullmatch
_INTEGER = re.compile(r"-?\d+").fullmatch
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T,].*)?",
    re.IGNORECASE,
).fullmatch
_MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "null", "missing", "nd", "n.d."}
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
_BYTE_ORDER_MARKS = ("\ufeff", "ï»¿", "ÿþ", "þÿ")
_MAX_BAND_LENGTH = 40  # characters
_SKIP_SPACES = "read the file with skipinitialspace=True."
#: Ways to write a number, each with the options under which ``read_csv`` reads it.
_SEPARATOR_OPTIONS = {
    r"[-+]?[1-9]\d{0,2},\d{3}": "thousands=',' (or decimal=',' if the comma is a decimal point)",
    r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?": "thousands=','",
    r"[-+]?\d*,\d+([eE][-+]?\d+)?": "decimal=','",
    r"[-+]?\d{1,3}(\.\d{3})*(,\d+)?": "thousands='.' and decimal=','",
}
_SMOOTH = "Use ns(x, df=4), which is selected whole and not penalised."
_COLUMN = "Compute it as a column beforehand."
#: Functions of R and of its best-known packages, with what to do in their place.
_UNSUPPORTED = {
    **dict.fromkeys(["s", "te", "ti", "t2", "lo", "pspline", "rcs", "nsk", "lsp", "fp"], _SMOOTH),
    **dict.fromkeys(["frailty", "Error", "re"], "There are no random effects; use cluster(id), or a factor."),
    **dict.fromkeys(["interaction", "paste", "paste0"], "Write a:b for the combinations of two factors."),
    **dict.fromkeys(["reorder", "droplevels"], "Use factor(levels=). Unused levels are dropped anyway."),
    **dict.fromkeys(["lag", "diff", "cumsum", "rank", "ave", "addNA", "substr", "nchar", "grepl"], _COLUMN),
    **dict.fromkeys(["qlogis", "plogis", "qnorm", "pnorm", "findInterval", "rowSums", "rowMeans"], _COLUMN),
    "tt": "For an effect that changes with time, split the rows and use Surv(start, stop, event).",
    "ridge": "Pass ridge= to l0glm.",
    "polym": "Write poly(a, 2) * poly(b, 2).",
    "pol": "Use poly(x, 2, raw=TRUE).",
    "strat": "Use strata().",
}
#: Calls that are supported in only one place in a formula.
_PLACES = {
    **dict.fromkeys(["offset", "strata", "cluster"], "added to the right side"),
    **dict.fromkeys(["Surv", "cbind"], "the whole left side"),
}


def _is_unnamed(label: Any) -> bool:
    return isinstance(label, str) and label.startswith("Unnamed: ")


def unknown_column(name: str, table: pd.DataFrame) -> str:
    cause = _likely_cause(name, table) or suggestion(name, table.columns)
    cause = cause or f" Its columns are {quoted(table.columns.tolist()) or 'none'}."
    return f"The formula names {shown(name)}, which is not a column of the data.{cause}"


def _likely_cause(name: str, table: pd.DataFrame) -> str:
    labels = [str(label) for label in table.columns]
    if not labels:
        return ""
    if labels[0].startswith(_BYTE_ORDER_MARKS):
        return " The header has a byte-order mark: read the file with encoding='utf-8-sig' or 'utf-16'."
    if labels[0].startswith("sep="):
        return f" The file starts with the line {shown(labels[0])}: read it with skiprows=1 and that sep=."
    if any(label.startswith(" ") and label.strip(' "') == name for label in labels):
        return f" The header has a space after the separator: {_SKIP_SPACES}"
    if any(label.strip() == name for label in labels):
        return " The header has spaces around that name: use data.rename(columns=str.strip)."
    if "$" in name and name.partition("$")[2] in labels:
        return f" Write {shown(name.partition('$')[2])} alone: names are looked up in the data."
    for separator, plural in _SEPARATORS.items():
        pieces = [piece.strip(' "') for label in labels[:50] for piece in label.split(separator)]
        if len(pieces) > len(labels[:50]) and name in pieces:
            return f" The header is separated by {plural}: read the file with sep={separator!r}."
    if len(labels) == 1 and name in labels[0].split() and len(labels[0].split()) > 1:
        return r" The data has one column, whose name has spaces: read the file with sep=r'\s+'."
    top = table.head(10)
    cells = [*top.to_numpy(dtype=object).ravel(), *top.index.to_frame().to_numpy(dtype=object).ravel()]
    if any(isinstance(cell, str) and name in re.split("[;\t,]", cell.strip()) for cell in cells):
        return " That name is among the values, so the file may have a title above its header: use skiprows=."
    if sum(map(_is_unnamed, labels)) > len(labels) / 2:
        return " Most columns are unnamed, so the file may have a title above its header: use skiprows=."
    if sum("." in label and bool(_NUMBER(label)) for label in labels) > len(labels) / 2:
        return " The names are numbers, so the file may have no header: read it with header=None and names=."
    for label in labels:
        if label.startswith(name) and label[len(name) : len(name) + 1] in tuple("- +/:*^"):
            return f" Did you mean {shown(label)}? Such a name goes in backticks."
    return ""


def review_candidates(labels: Sequence[Any], empty: list[Any], table: pd.DataFrame) -> None:
    """Warn of row numbers among the terms, and of the columns that are `empty`."""
    if labels and _is_unnamed(labels[0]) and labels[0] not in empty:
        warn(
            DataWarning,
            f"Column {shown(labels[0])} is a candidate, but is probably the row number that to_csv wrote. "
            "Read the file with index_col=0.",
        )
    if table.shape[1] > 1 and all(str(table.columns[j]).startswith(" ") for j in range(1, table.shape[1])):
        warn(DataWarning, f"Names such as {shown(table.columns[1])} start with a space: {_SKIP_SPACES}")
    if empty:
        cause = ""
        if table.columns[-1] in empty and not isinstance(table.index, pd.RangeIndex):
            cause = " If the file's lines end with a separator, the columns are shifted: use index_col=False."
        warn(DataWarning, f"Column {quoted(empty)} has no values, and is left out of the search.{cause}")


def refuse_as_factor(label: Any, kind: Kind, levels: list[Any], counts: np.ndarray) -> None:
    """Refuse a column that holds numbers or dates as text, or identifiers. `counts` are its levels' rows."""
    if kind == Kind.TEXT:
        refuse_numbers_as_text(label, levels, counts)
        dates = [level for level in levels[:1000] if _DATE(str(level).strip())]
        if len(dates) > len(levels[:1000]) / 2:
            raise date_error(label, dates[0])
    n_rows = counts.sum()
    if len(levels) > 2 and len(levels) >= (n_rows if n_rows < 20 else 0.9 * n_rows):
        raise ValueError(
            f"Column {shown(label)} has {len(levels):,} different values in {n_rows:,} rows, such as "
            f"{shown(levels[0])}, so it is an identifier and not a factor. Subtract it in the formula, or "
            "make it the index."
        )


def date_error(label: Any, value: Any) -> ValueError:
    return ValueError(
        f"Column {shown(label)} holds dates or times, such as {shown(str(value))}. Convert it to a number "
        "(days since some date, say), wrap it in factor(), or leave it out of the formula."
    )


def blame_text(error: Exception, table: pd.DataFrame, used: Bools) -> None:
    """If `error` is about a column of numbers that was read as text, raise one that says why it was.

    All rows are searched, since the value to blame may be in one that was dropped, such as a row of units.
    """
    for j in np.flatnonzero(kinds_of(table, np.arange(table.shape[1])) == Kind.TEXT).tolist():
        label, column = table.columns[j], table.iloc[:, j]
        if str(label) in str(error) and example_of(column[used]) in str(error):
            codes, found = pd.factorize(column.dropna().astype(str))
            try:
                refuse_numbers_as_text(label, found.tolist(), np.bincount(codes))
            except ValueError as cause:
                raise type(error)(*cause.args) from None


def refuse_numbers_as_text(label: Any, levels: list[Any], counts: np.ndarray) -> None:
    """Raise if most rows of a text column are numbers; only warn if they are a few whole ones, like codes."""
    texts = [str(level).strip() for level in levels]
    many = len(levels) > 2 * FEW_LEVELS
    numeric = np.array([bool(_NUMBER(t) or (many and _MEASURE(t))) and not _DATE(t) for t in texts], bool)
    blank = np.array([text.casefold() in _MISSING or text.startswith("#") for text in texts], bool)
    if not numeric.any() or counts[numeric].sum() < counts[~numeric & ~blank].sum():
        return
    # "<25" is a level among other bands, but among many numbers it is a measurement below some limit.
    bands = np.array([len(text) < _MAX_BAND_LENGTH and bool(_BAND(text)) for text in texts], bool)
    if bands.sum() >= (numeric & ~bands).sum():
        return
    numbers = [text for text, is_number in zip(texts, numeric, strict=True) if is_number]
    few = len(levels) <= min(FEW_LEVELS, counts.sum() / 2)
    if few and not blank.any() and all(_INTEGER(text) or _BAND(text) for text in numbers):
        warn(
            DataWarning,
            f"Column {shown(label)} is text ({quoted(levels, FEW_LEVELS)}), so it is a factor. If it is a "
            "quantity, convert it with pd.to_numeric; if not, make it categorical.",
        )
        return
    odd = [text for text in numbers if not _is_float(text)]
    if not numeric.all():
        # Show a word if there is one. A blank or a mark of a missing value may not be the cause.
        stray = int(np.argmax(~numeric & ~blank if (~numeric & ~blank).any() else ~numeric))
        value = levels[stray]
        advice = f"If that marks a missing value, read the file with na_values=[{shown(value)}]."
        if str(value).strip() == str(label):
            advice = "The file seems to repeat its header; drop those rows."
        elif all(str(level).startswith(" ") for level in levels):
            advice = f"Every value starts with a space: {_SKIP_SPACES} {advice}"
        elif stray == 0 and counts[0] == 1 and not blank[0]:
            advice = f"If that is a row of units under the header, read the file with skiprows=[1]. {advice}"
    elif not odd:
        value, advice = levels[0], "Convert it with pd.to_numeric."
    else:
        value, advice = odd[0], _separator_advice(odd)
    raise ValueError(
        f"Column {shown(label)} looks like numbers read as text, because of values such as {shown(value)}. "
        f"{advice} If these are categories, use factor()."
    )


def _separator_advice(odd: list[str]) -> str:
    """Names the option of ``read_csv`` under which all of `odd` are numbers."""
    for pattern, advice in _SEPARATOR_OPTIONS.items():
        if all(re.fullmatch(pattern, text) for text in odd):
            return f"Read the file with {advice}."
    return "Remove the symbols or separators, and convert it with pd.to_numeric."


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def unknown_function(name: str) -> str:
    if name in _UNSUPPORTED:
        return f"The formula calls R's {name}(), which l0reg does not support. {_UNSUPPORTED[name]}"
    if name in _PLACES:
        return f"In a formula, {name}() can only be {_PLACES[name]}."
    # A name of a letter or two is near to too many others.
    known = sorted(ours.replace("_", ".") for ours in (*BUILTIN_NAMES, *_PLACES) if ours[0] != "_")
    near = suggestion(name, known) if len(name) > 2 else ""
    return f"The formula calls {shown(name)}, which is not a known function.{near}"
