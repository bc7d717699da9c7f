"""The algebra of terms: from the tree of a right side to a list of terms, as R has it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations

from l0reg.exceptions import DataWarning, warn
from l0reg.formula.products import MAX_DEGREE, MAX_VALUES
from l0reg.formula.scope import Scope, Source
from l0reg.formula.syntax import Code, Node, Product, call_of, text_of
from l0reg.inputs.names import listed, shown

MAX_TERMS = 1_000_000  # made by the operators of one formula

#: Variables in the order typed: a column by its position, and expression k as ``~k``.
Term = tuple[int, ...]
#: Terms by their sorted variables, in the order of their first mention.
TermSet = dict[Term, Term]


@dataclass(frozen=True)
class RightSide:
    terms: list[Term]  # main effects first, then interactions by degree
    expressions: list[Source]
    offsets: list[Source]
    strata: list[Source]
    clusters: list[Source]
    intercept: bool


def expand(tree: Node, scope: Scope, reserved: set[int]) -> RightSide:
    """`reserved` are the columns that ``.`` leaves out, besides those of the offsets, strata and clusters."""
    specials: dict[str, dict[str, Source]] = {"offset": {}, "strata": {}, "cluster": {}}
    for name, source in _specials(tree, scope):
        specials[name].setdefault(source.key, source)
    offsets, strata, clusters = (list(sources.values()) for sources in specials.values())
    if len(clusters) > 1:
        raise ValueError("A formula can have only one cluster(). If they are nested, give the outer one.")
    algebra = _Algebra(scope, reserved.union(*(source.columns for source in offsets + strata + clusters)))
    terms = sorted(algebra.terms(tree, added=True).values(), key=len)
    return RightSide(terms, algebra.expressions, offsets, strata, clusters, algebra.intercept)


def _special(node: Node, scope: Scope) -> str | None:
    """The name of a call that is no term. A function of the caller's named strata or cluster is theirs."""
    if not isinstance(node, Code) or node.tokens[1][1] != "(":
        return None
    name = node.tokens[0][1]
    ours = name == "offset" or (name in ("strata", "cluster") and not callable(scope.context.get(name)))
    return name if ours else None


def _specials(node: Node, scope: Scope) -> Iterator[tuple[str, Source]]:
    if isinstance(node, list):
        for subtracted, summand in node:
            if not subtracted and not isinstance(summand, str):
                yield from _specials(summand, scope)
    elif isinstance(node, Code) and (name := _special(node, scope)):
        pieces = (call_of(node.tokens) or (name, [[]]))[1]
        options = any(len(piece) > 1 and piece[1][1] == "=" for piece in pieces)
        if options or not all(pieces) or (len(pieces) > 1 and name != "strata"):
            takes = "columns and no options" if name == "strata" else "one expression"
            raise ValueError(f"{name}() takes {takes}, unlike {shown(text_of(node.tokens))}.")
        yield from ((name, scope.source(piece)) for piece in pieces)


class _Algebra:
    def __init__(self, scope: Scope, reserved: set[int]) -> None:
        self.scope = scope
        self.reserved = reserved
        self.expressions: list[Source] = []
        self.known: dict[str, int] = {}
        self.intercept = True
        self.made = 0
        self.dots = 0

    def terms(self, node: Node, added: bool = False) -> TermSet:
        """`added`: only sums lie between this node and the whole formula."""
        if isinstance(node, list):
            return self._sum(node, added)
        if isinstance(node, Product):
            return self._product(node)
        if node == ".":
            every = [(j,) for j in range(self.scope.n_own) if j not in self.reserved]
            self.dots += 1
            self._allow(len(every) if self.dots > 1 else 0)
            return dict(zip(every, every, strict=True))
        if node in ("0", "1"):
            raise ValueError(f"In a formula {node} is about the intercept, and cannot be part of a product.")
        if name := _special(node, self.scope):
            advice = "To subtract x, write offset(-x)." if name == "offset" else "It is not a term."
            raise ValueError(
                f"{name}() can only be added to a formula, not subtracted or put in an interaction. {advice}"
            )
        term = (self.scope.position(node) if isinstance(node, str) else self._expression(node),)
        return {term: term}

    def _expression(self, node: Code) -> int:
        source = self.scope.source(node.tokens)
        if source.tree is None:
            return source.columns[0]
        if source.key not in self.known:
            self.known[source.key] = ~len(self.expressions)
            self.expressions.append(source)
        return self.known[source.key]

    def _sum(self, summands: list[tuple[bool, Node]], added: bool) -> TermSet:
        total: TermSet = {}
        for subtracted, node in summands:
            if added and node in ("0", "1"):
                self.intercept = (node == "1") != subtracted
            elif subtracted:
                absent = [term for key, term in self.terms(node).items() if total.pop(key, None) is None]
                self._review_subtracted(absent)
            elif type(node) is str and node not in (".", "0", "1"):  # the common case, thousands of times
                term = (self.scope.position(node),)
                total.setdefault(term, term)
            elif not (added and _special(node, self.scope)):
                more = self.terms(node, added)
                if total:  # the first spelling stays
                    total.update({key: term for key, term in more.items() if key not in total})
                else:
                    total = dict(more)
        return total

    def _review_subtracted(self, absent: list[Term]) -> None:
        """It is fair to subtract from ``.`` a column that it leaves out anyway, such as the weights."""
        labels = [
            ":".join(str(self.scope.labels[v] if v >= 0 else self.expressions[~v].label) for v in term)
            for term in absent
            if not (self.dots and self.reserved.intersection(term))
        ]
        if labels:
            advice = "Write - a - b to remove several." if labels[0].startswith("c(") else ""
            warn(
                DataWarning,
                f"The formula subtracts {listed(labels)}, which is not among the terms before it, so that "
                f"removes nothing. {advice}".strip(),
            )

    def _product(self, node: Product) -> TermSet:
        left = self.terms(node.left)
        if node.operator == "^":
            return self._power(left, node.right)
        right = self.terms(node.right)
        if node.operator == ":":
            return self._crossed(left, right)
        if node.operator == "*":
            return left | right | self._crossed(left, right)
        if node.operator == "/":
            return left | self._crossed(self._joined([left.values()]), right)
        return self._crossed(left, self._joined([right.values()]))

    def _crossed(self, left: TermSet, right: TermSet) -> TermSet:
        self._allow(len(left) * len(right))
        return self._joined((a, b) for a in left.values() for b in right.values())

    def _power(self, base: TermSet, exponent: Node) -> TermSet:
        if not (isinstance(exponent, str) and exponent.isdecimal() and len(exponent) < 9 and int(exponent)):
            raise ValueError(
                "^ in a formula needs a positive whole number. For a power of x, write I(x^0.5)."
            )
        degrees = range(1, min(int(exponent), len(base), MAX_DEGREE + 1) + 1)
        self._allow(sum(math.comb(len(base), degree) for degree in degrees))
        return self._joined(some for degree in degrees for some in combinations(base.values(), degree))

    @staticmethod
    def _joined(groups: Iterable[Iterable[Term]]) -> TermSet:
        """The interaction of each group of terms."""
        joined: TermSet = {}
        for group in groups:
            term = tuple({variable: None for part in group for variable in part})
            if len(term) > MAX_DEGREE:
                raise ValueError(f"The formula has an interaction of more than {MAX_DEGREE} variables.")
            if term:
                joined.setdefault(tuple(sorted(term)), term)
        return joined

    def _allow(self, count: int) -> None:
        self.made += count
        n_rows = len(self.scope.table)
        if self.made > MAX_TERMS or self.made * n_rows > MAX_VALUES:
            size = f"{8e-9 * n_rows * self.made:,.1f} GB for {n_rows:,} rows"
            raise ValueError(
                f"The formula expands to {self.made:,} terms, which would need {size}; the limits are "
                f"{MAX_TERMS:,} terms and {8e-9 * MAX_VALUES:.0f} GB. Select main effects first, and then "
                "search their interactions."
            )
