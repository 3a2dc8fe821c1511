"""Formulas, parsed once. Formulaic supplies the algebra of terms; lags and checks are ours."""

import ast
import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from ..errors import InputError, unknown
from .random_terms import SERIES, Kind, split_random

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_BACKTICKED = re.compile(r"`([^`]*)`")
_CATEGORICAL = ("C", "factor")
_FUNCTIONS = (*TRANSFORMS, "factor", "sqrt", "abs")
_STEPS = re.compile(r"[<>%]|[=!]=|//|\b(C|factor|floor|ceil|round|rint|trunc|sign|digitize|isin)\(")
_MODULES = ("np", "contr")
_FIRST_LAG = re.compile(r"\blag\(\s*(\w+|`[^`]*`)\s*,\s*(k\s*=\s*)?1\s*\)")


class Variable(NamedTuple):
    """A column of the table, ``lag`` periods earlier."""

    column: str
    lag: int = 0

    def __str__(self) -> str:
        if self.lag == 0:
            return self.column
        return f"lag({self.column})" if self.lag == 1 else f"lag({self.column}, {self.lag})"


@dataclass(frozen=True)
class Term:
    """One term of the right-hand side: a product of factors."""

    name: str
    variables: tuple[Variable, ...]
    plain: bool  # just the product of its variables, if they are numeric
    stepped: frozenset[Variable]  # those that it compares, rounds or cuts into levels
    source: Any = field(compare=False, repr=False)  # formulaic's term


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

    @property
    def variables(self) -> tuple[Variable, ...]:
        """All that the right-hand side reads."""
        slopes = [term for one in self.random if one.design for term in one.design.terms]
        return tuple(dict.fromkeys(v for term in (*self.terms, *slopes) for v in term.variables))

    @property
    def groupings(self) -> tuple[str, ...]:
        """The columns that tell the levels of random terms apart."""
        return tuple(dict.fromkeys(name for term in self.random for name in term.columns))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys([self.outcome, *(v.column for v in self.variables), *self.groupings])
        )

    @property
    def has_lags(self) -> bool:
        return any(variable.lag for variable in self.variables)

    @property
    def lagged_outcome(self) -> Term | None:
        """The term ``lag(outcome)`` by itself, if there is one."""
        last = self.terms[-1] if self.terms else None
        return last if last and _is_lagged_outcome(last, self.outcome) else None

    @property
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
    left, right = text[: unquoted.find("~")], text[unquoted.find("~") + 1 :]
    if unquoted.count("~") != 1 or not left.strip():
        raise InputError(f"The formula '{text}' must have the form 'outcome ~ regressors'.")
    fixed, written = split_random(right)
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
    pieces = _QUOTED.split(source)
    # In R's formulas ^ is a power; Python would silently read I(x^2) as an exclusive or.
    pieces[::2] = [piece.replace("^", "**") for piece in pieces[::2]]
    try:
        parsed: Any = formulaic.Formula(_FIRST_LAG.sub(r"lag(\1)", "".join(pieces)))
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
    declared: set[Variable] = set()
    terms = [_read_term(term, declared) for term in parsed.rhs if str(term) != "1"]
    if any(Variable(outcome) in term.variables for term in terms):
        raise InputError(
            f"The outcome '{outcome}' is also a regressor. For its previous value write "
            f"lag({outcome})."
        )
    terms.sort(key=lambda term: _is_lagged_outcome(term, outcome))
    return Formula(outcome, len(terms) < len(parsed.rhs), tuple(terms), frozenset(declared))


def _is_lagged_outcome(term: Term, outcome: str) -> bool:
    return term.plain and term.variables == (Variable(outcome, 1),)


def _read_term(term: Any, declared: set[Variable]) -> Term:
    variables: list[Variable] = []
    stepped: set[Variable] = set()
    plain = True
    for factor in term.factors:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            variables.append(Variable(factor.expr))
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            scan = _Scan(factor.expr)
            variables += scan.variables
            declared |= scan.declared_factors
            plain &= scan.is_lag
            stepped.update(
                scan.variables if _STEPS.search(_BACKTICKED.sub("_", factor.expr)) else ()
            )
        else:
            plain = False
    name = ":".join(factor.expr for factor in term.factors)
    return Term(name, tuple(variables), plain, frozenset(stepped), term)


class _Scan(ast.NodeVisitor):
    """Finds the columns and lags that a factor such as ``log(lag(income))`` reads."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.variables: list[Variable] = []
        self.declared_factors: set[Variable] = set()
        self._aliases: dict[str, str] = {}
        try:
            tree = ast.parse(_BACKTICKED.sub(self._alias, code), mode="eval").body
        except SyntaxError:
            raise InputError(f"Cannot read the term '{code}'.") from None
        self.is_lag = _called(tree) == "lag"
        self.visit(tree)

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"__column_{len(self._aliases)}"
        self._aliases[alias] = match[1]
        return alias

    def _column(self, node: ast.Name) -> str:
        return self._aliases.get(node.id, node.id)

    def visit_Name(self, node: ast.Name) -> None:
        self.variables.append(Variable(self._column(node)))

    def visit_Attribute(self, node: ast.Attribute) -> None:
        if not (isinstance(node.value, ast.Name) and node.value.id in _MODULES):
            self.visit(node.value)

    def visit_BinOp(self, node: ast.BinOp) -> None:
        both = isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare)
        if both and isinstance(node.op, ast.Add):
            raise InputError(
                f"In '{self.code}', + between conditions would mean 'or'. Write | for that, or "
                "put 1 * before the first to count them."
            )
        self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> None:
        function = _called(node)
        if function == "lag":
            self.variables.append(self._read_lag(node))
            return
        if function == "offset":
            raise InputError(f"Give '{self.code}' as the option offset=, naming a column.")
        if function == "Q":
            raise InputError(f"Write the column in '{self.code}' in backticks instead of Q().")
        if function is None:
            self.visit(node.func)
        elif function not in _FUNCTIONS:
            raise unknown("function", function, sorted(_FUNCTIONS), f" in '{self.code}'")
        before = len(self.variables)
        for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
            self.visit(argument)
        coded = node.args[0] if function in _CATEGORICAL and node.args else node
        if isinstance(coded, ast.Name) or _called(coded) == "lag":
            self.declared_factors.update(self.variables[before : before + 1])

    def _read_lag(self, node: ast.Call) -> Variable:
        match [*node.args, *(k.value if k.arg == "k" else k for k in node.keywords)]:
            case [ast.Name() as name]:
                return Variable(self._column(name), 1)
            case [ast.Name() as name, ast.Constant(value=int(periods))] if periods >= 1:
                return Variable(self._column(name), periods)
        raise InputError(
            f"Cannot read '{self.code}': lag takes a column and, if you like, a positive number "
            "of periods. Write log(lag(x, 2)), for instance, not lag(log(x), 2)."
        )


def _called(node: ast.expr) -> str | None:
    """The function's name, if ``node`` is a call of a bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
