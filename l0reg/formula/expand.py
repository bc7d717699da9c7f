"""The two sides of a formula as lists: the parts of the response, and the terms that R's operators make.

A *source* is a column or an expression that is not yet evaluated, and a term is a product of sources.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, combinations
from typing import Any

from l0reg.exceptions import DataWarning, warn
from l0reg.families.base import Family
from l0reg.formula.products import MAX_DEGREE, MAX_VALUES
from l0reg.formula.scope import Scope, Source
from l0reg.formula.syntax import Code, Node, Product, Token, call_of, split, text_of, tokenize
from l0reg.utils.labels import quoted, shown

MAX_TERMS = 1_000_000  # made by the operators of one formula
_SURVIVAL_ARGUMENTS = ("time", "time2", "event", "type")

#: Variables in the order typed: a column by its position, and expression k as ``~k``.
Term = tuple[int, ...]
#: Terms by their sorted variables, in the order of their first mention.
TermSet = dict[Term, Term]


def response_parts(tokens: list[Token], scope: Scope, family: Family) -> list[Source]:
    """One part, or those of ``y1 + y2``, ``cbind(a, b)`` or ``Surv(time, event)``."""
    text = shown(text_of(tokens))
    name, pieces = call_of(tokens) or ("", [])
    if name == "Surv":
        if not family.takes_survival:
            raise ValueError(f"{text} is a survival response: pass family='cox', not {family.name!r}.")
        pieces = _survival_pieces(pieces, text)
    elif name == "cbind":
        pieces = [_keyword(piece)[1] for piece in pieces]
    else:
        pieces = split(tokens, "+")
        if len(pieces) > 1 and not family.takes_several_responses:
            raise ValueError(
                f"{text} is several responses, which only family='gaussian' takes. Write I(a + b) for a sum, "
                "cbind(hits, misses) for trials, or Surv(time, event) for survival."
            )
    if not all(pieces):
        raise ValueError(f"The response {text} has an empty part.")
    parts = [scope.source(piece) for piece in pieces]
    if len({part.key for part in parts}) < len(parts):
        raise ValueError(f"The response {text} has the same part twice.")
    return parts


def _keyword(piece: list[Token]) -> tuple[str | None, list[Token]]:
    return (piece[0][1], piece[2:]) if len(piece) > 1 and piece[1][1] == "=" else (None, piece)


def _survival_pieces(pieces: list[list[Token]], text: str) -> list[list[Token]]:
    """Time and event, or start, stop and event, matched to their names as R's ``Surv`` does."""
    pairs = [_keyword(piece) for piece in pieces]
    named = {name: piece for name, piece in pairs if name is not None}
    unnamed = [piece for name, piece in pairs if name is None]
    free = [name for name in _SURVIVAL_ARGUMENTS if name not in named]
    named |= dict(zip(free, unnamed, strict=False))
    times = [named[name] for name in _SURVIVAL_ARGUMENTS[:3] if name in named]
    kind = {2: "right", 3: "counting"}.get(len(times))
    valid = len(named) == len(pairs) and "time" in named and set(named) <= set(_SURVIVAL_ARGUMENTS)
    if not (valid and kind) or ("type" in named and text_of(named["type"]).strip("'\"") != kind):
        raise ValueError(
            "Only right-censored times can be fitted, as Surv(time, event) or Surv(start, stop, event); "
            f"not {text}."
        )
    return times


class RightSide:
    """`reserved` are the columns that ``.`` leaves out, besides those of the offsets, strata and clusters."""

    def __init__(self, tree: Node, scope: Scope, reserved: set[int]) -> None:
        self.scope = scope
        specials: dict[str, dict[str, Source]] = {"offset": {}, "strata": {}, "cluster": {}}
        for name, source in self._specials(tree):
            specials[name].setdefault(source.key, source)
        self.offsets, self.strata, self.clusters = (list(sources.values()) for sources in specials.values())
        if len(self.clusters) > 1:
            raise ValueError("A formula can have only one cluster(). If they are nested, give the outer one.")
        self.intercept = True
        self.expressions: list[Source] = []
        self._by_key: dict[str, int] = {}  # the variable of each expression
        self._reserved = reserved.union(*(one.columns for one in self.offsets + self.strata + self.clusters))
        self._n_made = self._n_dots = 0
        #: Main effects first, then interactions by degree.
        self.terms = sorted(self._terms(tree, added=True).values(), key=len)

    def source(self, variable: int) -> Source:
        return self.scope.column(variable) if variable >= 0 else self.expressions[~variable]

    def label(self, term: Term) -> Any:
        labels = [self.scope.labels[v] if v >= 0 else self.expressions[~v].label for v in term]
        return labels[0] if len(labels) == 1 else ":".join(map(str, labels))

    def respell(self, word: Any) -> Any:
        """The label of the term that `word` spells otherwise: ``b:a``, ``ns(x,df=3)``, `` `a b` ``."""
        if not isinstance(word, str):
            return word
        try:
            sources = [self.scope.source(piece) for piece in split(tokenize(word), ":")]
        except ValueError:
            return word
        wanted = {one.columns[0] if one.tree is None else self._by_key.get(one.key) for one in sources}
        return next((self.label(term) for term in self.terms if set(term) == wanted), word)

    def refuse_response(self, parts: list[Source]) -> None:
        """``I(after - before) ~ before`` is a fair model, but ``log(y) ~ y`` is not."""
        columns = {part.columns[0] for part in parts if len(part.columns) == 1}
        keys = {part.key for part in parts} | {f"I ( {part.key} )" for part in parts}
        barred = columns | {
            ~k
            for k, source in enumerate(self.expressions)
            if source.key in keys or not columns.isdisjoint(source.columns)
        }
        for v in filter(barred.__contains__, chain.from_iterable(self.terms)):
            label = shown(self.source(v).label)
            raise ValueError(f"The response is on both sides of the formula: remove {label} from the right.")

    def _special(self, node: Node) -> str | None:
        """The name of a call that is not a term. The caller's own strata() or cluster() does make a term."""
        if not isinstance(node, Code) or node.tokens[1][1] != "(":
            return None
        name = node.tokens[0][1]
        ours = name == "offset" or (
            name in ("strata", "cluster") and not callable(self.scope.context.get(name))
        )
        return name if ours else None

    def _specials(self, node: Node) -> Iterator[tuple[str, Source]]:
        """The arguments of the offset(), strata() and cluster() that are added to the formula."""
        if isinstance(node, list):
            for subtracted, summand in node:
                if not subtracted and not isinstance(summand, str):
                    yield from self._specials(summand)
        elif isinstance(node, Code) and (name := self._special(node)):
            pieces = (call_of(node.tokens) or (name, [[]]))[1]
            options = any(_keyword(piece)[0] for piece in pieces)
            if options or not all(pieces) or (len(pieces) > 1 and name != "strata"):
                takes = "columns and no options" if name == "strata" else "one expression"
                raise ValueError(f"{name}() takes {takes}, unlike {shown(text_of(node.tokens))}.")
            yield from ((name, self.scope.source(piece)) for piece in pieces)

    def _terms(self, node: Node, added: bool = False) -> TermSet:
        """`added` is true if only sums lie between this node and the whole formula."""
        if isinstance(node, list):
            return self._sum(node, added)
        if isinstance(node, Product):
            return self._product(node)
        if node == ".":
            every = [(j,) for j in range(self.scope.n_own) if j not in self._reserved]
            self._n_dots += 1
            self._count(len(every) if self._n_dots > 1 else 0)
            return dict(zip(every, every, strict=True))
        if node in ("0", "1"):
            raise ValueError(f"In a formula {node} is about the intercept, and cannot be part of a product.")
        if name := self._special(node):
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
        if source.key not in self._by_key:
            self._by_key[source.key] = ~len(self.expressions)
            self.expressions.append(source)
        return self._by_key[source.key]

    def _sum(self, summands: list[tuple[bool, Node]], added: bool) -> TermSet:
        total: TermSet = {}
        for subtracted, node in summands:
            if added and node in ("0", "1"):
                self.intercept = (node == "1") != subtracted
            elif subtracted:
                absent = [term for key, term in self._terms(node).items() if total.pop(key, None) is None]
                self._review_subtracted(absent)
            elif type(node) is str and node not in (".", "0", "1"):  # the common case, thousands of times
                term = (self.scope.position(node),)
                total.setdefault(term, term)
            elif not (added and self._special(node)):
                more = self._terms(node, added)
                if total:  # the first spelling stays
                    total.update({key: term for key, term in more.items() if key not in total})
                else:
                    total = dict(more)
        return total

    def _review_subtracted(self, absent: list[Term]) -> None:
        """It is fair to subtract from ``.`` a column that it leaves out anyway, such as the weights."""
        odd = [term for term in absent if not (self._n_dots and self._reserved.intersection(term))]
        if labels := [str(self.label(term)) for term in odd]:
            advice = "Write - a - b to remove several." if labels[0].startswith("c(") else ""
            warn(
                DataWarning,
                f"The formula subtracts {quoted(labels)}, which is not among the terms before it, so that "
                f"removes nothing. {advice}".strip(),
            )

    def _product(self, node: Product) -> TermSet:
        left = self._terms(node.left)
        if node.operator == "^":
            return self._power(left, node.right)
        right = self._terms(node.right)
        if node.operator == ":":
            return self._crossed(left, right)
        if node.operator == "*":
            return left | right | self._crossed(left, right)
        if node.operator == "/":
            return left | self._crossed(self._joined([left.values()]), right)
        return self._crossed(left, self._joined([right.values()]))

    def _crossed(self, left: TermSet, right: TermSet) -> TermSet:
        self._count(len(left) * len(right))
        return self._joined((a, b) for a in left.values() for b in right.values())

    def _power(self, base: TermSet, exponent: Node) -> TermSet:
        if not (isinstance(exponent, str) and exponent.isdecimal() and len(exponent) < 9 and int(exponent)):
            raise ValueError(
                "^ in a formula needs a positive whole number. For a power of x, write I(x^0.5)."
            )
        degrees = range(1, min(int(exponent), len(base), MAX_DEGREE + 1) + 1)
        self._count(sum(math.comb(len(base), degree) for degree in degrees))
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

    def _count(self, count: int) -> None:
        """Refuse to make `count` more terms if they would pass the limits."""
        self._n_made += count
        n_rows = len(self.scope.table)
        if self._n_made > MAX_TERMS or self._n_made * n_rows > MAX_VALUES:
            size = f"{8e-9 * n_rows * self._n_made:,.1f} GB for {n_rows:,} rows"
            raise ValueError(
                f"The formula expands to {self._n_made:,} terms, which would need {size}; the limits are "
                f"{MAX_TERMS:,} terms and {8e-9 * MAX_VALUES:.0f} GB. Select main effects first, and then "
                "search their interactions."
            )
