"""R's model frame: the rows that a formula uses, and the values of its variables on them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.formula.expressions import Evaluated, learn_expression, missing_rows
from l0reg.formula.learn import Learner
from l0reg.formula.recipes import Rows
from l0reg.formula.scope import Scope, Source, tested_columns
from l0reg.formula.variables import Variable
from l0reg.inputs.arrays import infinity_error
from l0reg.inputs.gaps import MISSING_LEVEL, filled, medians
from l0reg.inputs.matrix import ONLY_DENSE
from l0reg.inputs.rows import Grouping, group_rows, plain
from l0reg.inputs.tables import (
    FACTOR_KINDS,
    Kind,
    kind_of,
    missing_in,
    non_finite_columns,
    numbers_of,
    numeric_blocks,
)
from l0reg.utils.arrays import Bools, Floats, Ints
from l0reg.utils.labels import quoted, shown

MIN_ROWS = 3
#: A message names this many columns, or the greater number if most rows are lost.
FEW_NAMED, MANY_NAMED = 3, 20


class CompleteCases:
    """The rows still `used`, and how many values each column or expression lacks. `policy` is `missing=`."""

    def __init__(self, table: pd.DataFrame, policy: str) -> None:
        self.table = table
        self.policy = policy
        self.used: Bools = np.ones(len(table), bool)
        self.counts: dict[Any, int] = {}
        self.predictors: list[Any] = []  # those that lost rows
        self.tested: dict[Any, Any] = {}  # for a column, a term such as is.na(x) that tests for its gaps

    def drop(self, label: Any, missing: Bools, predictor: bool = False) -> None:
        if missing.ndim == 2:
            missing = np.asarray(missing.any(axis=1))
        if not missing.any():
            return
        if self.policy == "raise":
            other = " or missing='model'" * predictor
            raise ValueError(
                f"{shown(label)} has missing values (NaN) in {missing.sum():,} of {len(missing):,} rows. "
                f"Fill them in, or pass missing='drop'{other}."
            )
        self.used = self.used & ~missing
        self.predictors += [label] * predictor
        self.counts[label] = int(missing.sum())

    def require_enough(self) -> None:
        remaining = int(self.used.sum())
        if self.counts and remaining < MIN_ROWS:
            raise ValueError(
                f"Too few rows remain: {remaining} of {len(self.used):,} have no missing values "
                f"({self._worst()}). {self._advice()}{self._model_advice()}"
            )

    def report(self, rows: str = "rows") -> None:
        if self.counts:
            dropped = int((~self.used).sum())
            warn(
                DataWarning,
                f"{dropped} of {len(self.used)} {rows} {'was' if dropped == 1 else 'were'} dropped for "
                f"missing values ({self._worst()}).{f' {self._advice()}' if self._lost_most() else ''}"
                f"{self._model_advice()}",
            )

    def _model_advice(self) -> str:
        if not self.predictors:
            return ""
        lost = [
            f" They include the very rows that {shown(self.tested[label])} is about."
            for label in self.predictors
            if label in self.tested
        ]
        return f"{''.join(lost[:1])} missing='model' keeps the rows whose gaps are in predictors."

    def _lost_most(self) -> bool:
        return bool(self.used.mean() < 0.5)

    def _worst_first(self) -> list[Any]:
        return sorted(self.counts, key=lambda label: -self.counts[label])

    def _worst(self) -> str:
        labels, most = self._worst_first(), MANY_NAMED if self._lost_most() else FEW_NAMED
        text = ", ".join(f"{self.counts[label]} in {shown(label)}" for label in labels[:most])
        return text if len(labels) <= most else f"{text}, and some in {len(labels) - most:,} more"

    def _advice(self) -> str:
        advice = "Fill the values in, or leave those columns out of the formula."
        columns = [label for label in self._worst_first()[:MANY_NAMED] if label in self.table.columns]
        if factors := [label for label in columns if kind_of(self.table[label]) in FACTOR_KINDS]:
            advice += (
                f" If 'None' or 'NA' is a level of {quoted(factors)}, read_csv took it for missing: read the "
                "file with keep_default_na=False and na_values=['']."
            )
        return advice


class ModelFrame:
    """Drops rows from `cases`, and evaluates the formula's sources on the rest.

    `numeric` are the positions, and `kinds` the kinds, of the numeric columns that are terms as they stand.
    `predictors` are the sources of the other terms. `essential` are the response, offsets and strata; a row
    needs its `clusters` too, unless it is held out. `weights` has a value for every row of the table.
    """

    def __init__(
        self,
        scope: Scope,
        numeric: Ints,
        kinds: Ints,
        predictors: list[Source],
        cases: CompleteCases,
        weights: Floats,
        essential: Sequence[Source] = (),
        clusters: Sequence[Source] = (),
    ) -> None:
        table, labels, modelled = scope.table, scope.labels, cases.policy == "model"
        if modelled and (kinds == Kind.SPARSE).any():
            raise TypeError(f"{ONLY_DENSE}, but the column {labels[numeric[kinds.argmax()]]!r} is sparse.")

        # 1. A gap in an essential column drops its row under any policy.
        for j in _columns_read([*essential, *clusters]):
            cases.drop(labels[j], missing_in(table, j))
        cases.require_enough()

        # 2. Find the gaps in the predictors. A column that has no values at all costs no rows.
        blocks = numeric_blocks(table, numeric, kinds)
        missing = {j: missing_in(table, j) for j in _columns_read(predictors)}
        infinite = {}  # an error, but only in a row that is still used at the end
        for block, own in blocks:
            for k, values in non_finite_columns(block):
                j = int(numeric[own[k]])
                missing[j] = np.isnan(values)
                if np.isinf(values).any():
                    infinite[j] = values
        considered = cases.used & (weights != 0) if modelled else cases.used  # a median needs weight
        empty = {j for j, rows in missing.items() if cases.policy != "raise" and rows[considered].all()}
        testing = [source for source in predictors if source.sees_missing]
        cases.tested = {labels[j]: source.label for source in testing for j in tested_columns(source.tree)}
        for j, rows in missing.items():
            if j not in empty and not modelled:
                cases.drop(labels[j], rows, predictor=True)

        # 3. Evaluate the expressions, which may drop more rows.
        sources = [*essential, *(s for s in predictors if s.sees_missing or empty.isdisjoint(s.columns))]
        filling = {s.key for s in predictors if modelled}.difference(s.key for s in (*essential, *clusters))
        #: By the sources' keys. Those that read an empty column are absent.
        self.evaluated = _evaluate(scope, [*sources, *clusters], filling, weights, cases)
        self.used, self.weights, self.empty = cases.used, weights[cases.used], sorted(empty)
        self.counted = self.weights > 0
        for j, values in infinite.items():
            if np.isinf(values[self.used]).any():
                raise infinity_error(labels[j], values[self.used], table.index[self.used])
        #: The numeric columns, each block with its places among them.
        self.blocks = [
            (_cut(block, self.used, np.isin(numeric[own], self.empty)), own) for block, own in blocks
        ]
        needed = _columns_read(essential) if modelled else [*_columns_read(sources), *numeric.tolist()]
        #: The labels of the columns in which a missing value drops the row.
        self.required = [labels[j] for j in dict.fromkeys(needed) if j not in empty]

        # 4. Under "model", fill the numeric columns, and note every column that had gaps filled.
        self.fills: dict[Any, float] = {}
        self.gapped: list[int] = []
        if modelled:
            for k, (block, own) in enumerate(self.blocks):
                fills = medians(block, self.weights)
                self.blocks[k] = filled(block, fills), own
                names = [labels[j] for j in numeric[own].tolist()]
                self.fills.update(zip(names, fills.tolist(), strict=True))
            read = {label for one in self.evaluated.values() for label in one.expression.fills or ()}
            fillable = {*map(table.columns.get_loc, read), *(missing.keys() & numeric.tolist())} - empty
            counted = self.used & (weights > 0)
            missing |= {j: missing_in(table, j) for j in fillable - missing.keys()}
            self.gapped = [j for j in sorted(fillable) if missing[j][counted].any()]

    def variables(self, sources: list[Source]) -> tuple[Variable, ...]:
        return tuple(Variable(self.evaluated[source.key].expression) for source in sources)

    def grouping(self, sources: list[Source]) -> Grouping | None:
        """The strata or clusters that `sources` define."""
        parts = [self.evaluated[source.key].values for source in sources]
        for source, part in zip(sources, parts, strict=True):
            if part.ndim != 1:
                raise ValueError(f"{shown(source.label)} must be one label for each row.")
        return group_rows([source.label for source in sources], parts) if sources else None


def _columns_read(sources: Sequence[Source]) -> list[int]:
    """Those in which a gap leaves one of `sources` without a value."""
    return list({j: None for source in sources if not source.sees_missing for j in source.columns})


def _cut(block: Any, used: Bools, empty: Bools) -> Any:
    """The rows `used` of a block, with zeros in its `empty` columns. The original is not changed."""
    if used.all() and not empty.any():
        return block
    if isinstance(block, np.ndarray):
        block = block.compress(used, axis=0)
        block[:, empty] = 0
        return block
    block = block[np.flatnonzero(used)].tocsc()
    block.data[np.repeat(empty, np.diff(block.indptr))] = 0
    return block


def _evaluate(
    scope: Scope, sources: list[Source], filling: set[str], weights: Floats, cases: CompleteCases
) -> dict[str, Evaluated]:
    """Rows where an expression gives NaN are dropped, and the other expressions are then learned again.

    One that lost rows is not learned again, or ``cut(x, quantile(x))`` would lose its least row each time.
    Those whose keys are in `filling` lose no row to a gap in their columns.
    """
    settled: dict[str, tuple[Evaluated, Bools]] = {}  # with the rows that they were evaluated on
    while True:
        cases.require_enough()
        used = cases.used
        counted = weights[used] > 0
        if not counted.any():
            raise ValueError("No row has a positive weight, so there is nothing to fit.")
        learner = Learner(scope, Rows(scope.table, used), counted)
        evaluated = {}
        for source in (source for source in sources if source.key not in settled):
            if source.key in filling:
                evaluated[source.key] = _learn_with_gaps(source, scope, used, weights)
            else:
                evaluated[source.key] = learn_expression(source, learner)
        for key, found in evaluated.items():
            lost = np.zeros(len(used), bool)
            lost[used] = missing_rows(found.values)
            if key in filling and lost.any() and found.is_factor:
                lost &= ~found.expression.gaps(scope.table)
            if lost.any():
                cases.drop(found.expression.label, lost)
                settled[key] = found, used
        if cases.used is used:  # no row was dropped in this round
            break
    for key, (found, rows) in settled.items():
        values = found.values[used[rows]]
        values = plain(values.reset_index(drop=True)) if isinstance(values, pd.Series) else values
        evaluated[key] = found._replace(values=values)
    return evaluated


def _learn_with_gaps(source: Source, scope: Scope, used: Bools, weights: Floats) -> Evaluated:
    """Evaluate an expression under ``missing="model"``. `weights` are those of every row.

    Knots and centres are learned from the values that are present. A factor then keeps its gaps, and anything
    else is evaluated with the gaps in its columns filled.
    """
    table, tested = scope.table, tested_columns(source.tree)
    columns, present = [j for j in source.columns if j not in tested], used.copy()
    for j in columns:
        present &= ~missing_in(table, j)
    if not weights[present].any():
        raise ValueError(f"No row has all the columns that {shown(source.label)} reads.")
    learner = Learner(scope, Rows(table, present), weights[present] > 0)
    found = learn_expression(source, learner)
    expression, values, request = found
    complete = bool((present == used).all())
    if found.is_factor:
        if not complete and values.ndim == 1:
            values = values if isinstance(values.dtype, pd.CategoricalDtype) else values.astype(object)
            values = values.set_axis(np.flatnonzero(present[used])).reindex(range(int(used.sum())))
        return Evaluated(replace(expression, sees_missing=bool(tested)), values, request)
    rows, labels = Rows(table, used), [scope.labels[j] for j in columns]
    fills = {label: _fill(rows.column(label), weights[used], expression.recodes) for label in labels}
    expression = replace(expression, fills=fills)
    if not complete:
        values = expression.evaluate(table.iloc[used, list(source.columns)])[0]
    return Evaluated(expression, values, request)


def _fill(column: pd.Series, weights: Floats, recoded: bool) -> Any:
    """The median of numbers; else `MISSING_LEVEL`, or the commonest value where that cannot serve."""
    if kind_of(column) == Kind.NUMBER:
        return float(medians(numbers_of(column)[:, None], weights)[0])
    if kind_of(column) == Kind.DATE or recoded:  # `MISSING_LEVEL` is not a date, and has no code
        return pd.Series(weights).groupby(column.astype(object), sort=False).sum().idxmax()
    return MISSING_LEVEL
