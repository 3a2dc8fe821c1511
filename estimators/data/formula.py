"""Formulas, parsed once. Formulaic supplies the algebra of terms; lags and checks are ours."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import formulaic
from formulaic.parser.types import Factor

from ..errors import InputError
from .limits import check_formula_size, check_random_count, check_term_count
from .random_terms import SERIES, Kind, split_random
from .terms import Term, Variable, read_term

__all__ = ["Formula", "RandomTerm", "Term", "Variable", "parse_formula"]

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_QUOTED_IN_ERRORS = 300
_FIRST_LAG = re.compile(r"`[^`]*`|\blag\(\s*(\w+|`[^`]*`)\s*,\s*(k\s*=\s*)?1\s*\)")


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary by ``group``: on the terms of a ``design``, or over ``time``."""

    kind: Kind
    group: tuple[str, ...]
    design: "Formula | None" = None
    time: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that tell its levels apart."""
        return self.group if self.time is None else (*self.group, self.time)

    def __str__(self) -> str:
        group = ":".join(self.group)
        if self.design is None:
            return f"{self.kind}({self.time}{'|' * bool(group)}{group})"
        effects = [str(int(self.design.intercept)), *(term.name for term in self.design.terms)]
        return f"({' + '.join(effects)}{'|' if self.kind == 'correlated' else '||'}{group})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``terms`` leaves out the intercept, and ends with ``lag(outcome)``."""

    outcome: str
    intercept: bool
    terms: tuple[Term, ...]
    declared_factors: frozenset[Variable]  # those written as C(variable)
    random: tuple[RandomTerm, ...] = ()

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """All that the right-hand side reads."""
        slopes = [term for one in self.random if one.design for term in one.design.terms]
        return tuple(dict.fromkeys(v for term in (*self.terms, *slopes) for v in term.variables))

    @cached_property
    def groupings(self) -> tuple[str, ...]:
        """The columns that tell the levels of random terms apart."""
        return tuple(dict.fromkeys(name for term in self.random for name in term.columns))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys([self.outcome, *(v.column for v in self.variables), *self.groupings])
        )

    @cached_property
    def has_lags(self) -> bool:
        return any(variable.lag for variable in self.variables)

    @cached_property
    def lagged_outcome(self) -> Term | None:
        """The term ``lag(outcome)`` by itself, if there is one."""
        last = self.terms[-1] if self.terms else None
        return last if last and _is_lagged_outcome(last, self.outcome) else None

    @cached_property
    def dynamic_terms(self) -> tuple[Term, ...]:
        """Every term that involves an earlier outcome."""
        return tuple(
            term for term in self.terms if any(v.column == self.outcome for v in term.variables)
        )

    def __str__(self) -> str:
        """The same text for formulas that differ only in how they are spelt."""
        terms = ["0"] * (not self.intercept) + [term.name for term in self.terms]
        terms += map(str, self.random)
        return f"{self.outcome} ~ {' + '.join(terms) or 1}"

    def static(self) -> "Formula":
        """The formula without the terms that involve an earlier outcome."""
        terms = tuple(term for term in self.terms if term not in self.dynamic_terms)
        return replace(self, terms=terms)


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Parse ``outcome ~ terms``, or raise ``InputError``."""
    unquoted = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    check_formula_size(text, unquoted)
    left, right = text[: unquoted.find("~")], text[unquoted.find("~") + 1 :]
    text = text if len(text) <= _QUOTED_IN_ERRORS else f"{text[:_QUOTED_IN_ERRORS]}..."
    if unquoted.count("~") != 1 or not left.strip():
        raise InputError(f"The formula '{text}' must have the form 'outcome ~ regressors'.")
    fixed, written = split_random(right)
    check_random_count(len(written))
    formula, random = _parse_fixed(f"{left}~{fixed}", text), []
    for kind, design, group in written:
        if kind in SERIES:
            random.append(RandomTerm(kind, group, time=design))
            continue
        term = RandomTerm(kind, group, _parse_fixed(f"{left}~{design}", text))
        assert term.design is not None
        if not (term.design.terms or term.design.intercept):
            raise InputError(f"The random term ({design}|{':'.join(group)}) has no effect in it.")
        random.append(term)
        formula = replace(
            formula, declared_factors=formula.declared_factors | term.design.declared_factors
        )
    return replace(formula, random=tuple(random))


def _parse_fixed(source: str, text: str) -> Formula:
    """``source`` has no random terms; ``text`` is what the user wrote."""
    for side in _QUOTED.sub("_", source).split("~"):
        check_term_count(side)
    pieces = _QUOTED.split(source)
    # In R's formulas ^ is a power; Python would silently read I(x^2) as an exclusive or.
    pieces[::2] = [piece.replace("^", "**") for piece in pieces[::2]]
    source = _FIRST_LAG.sub(lambda at: f"lag({at[1]})" if at[1] else at[0], "".join(pieces))
    try:
        parsed: Any = formulaic.Formula(source)
    except Exception as error:  # formulaic lets SyntaxError, KeyError and more escape
        reason = str(error).partition("\n")[0].partition(" (<unknown>")[0].partition(" This can")[0]
        raise InputError(f"Cannot read the formula '{text}': {reason}") from None
    if not all(isinstance(side, formulaic.SimpleFormula) for side in (parsed.lhs, parsed.rhs)):
        raise InputError(f"The formula '{text}' has parts split by '|'. Give unit= instead.")

    left = [factor for term in parsed.lhs for factor in term.factors]
    if len(left) != 1 or left[0].eval_method is not Factor.EvalMethod.LOOKUP:
        raise InputError(
            f"The outcome in '{text}' must be one column. Add any transformation to the data; "
            "for successes out of a number of trials, give trials=."
        )
    outcome = left[0].expr
    _check_quoted_names(source)
    terms = [read_term(term) for term in parsed.rhs if str(term) != "1"]
    declared = frozenset(variable for term in terms for variable in term.declared)
    if any(Variable(outcome) in term.variables for term in terms):
        raise InputError(
            f"The outcome '{outcome}' is also a regressor. For its previous value write "
            f"lag({outcome})."
        )
    terms.sort(key=lambda term: _is_lagged_outcome(term, outcome))
    return Formula(outcome, len(terms) < len(parsed.rhs), tuple(terms), declared)


def _check_quoted_names(source: str) -> None:
    """Formulaic merges a column with any factor that is written like its name."""
    right = source[_QUOTED.sub(lambda match: "_" * len(match[0]), source).find("~") + 1 :]
    for quoted in _QUOTED.findall(right):
        name = quoted[1:-1]
        if quoted[0] != "`" or not (name == "1" or "(" in name):
            continue
        others: Any = formulaic.Formula(right.replace(quoted, "`another column`"))
        if name == "1" or any(factor.expr == name for term in others for factor in term.factors):
            raise InputError(
                f"The column '{name}' cannot be told from the term {name}. Rename the column."
            )


def _is_lagged_outcome(term: Term, outcome: str) -> bool:
    return term.plain and term.variables == (Variable(outcome, 1),)
