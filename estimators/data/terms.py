"""One term of a formula: the columns and lags that it reads, and how it uses them."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from ..errors import InputError, unknown

_BACKTICKED = re.compile(r"`([^`]*)`")
_CATEGORICAL = ("C", "factor")
_FUNCTIONS = (*TRANSFORMS, "factor", "sqrt", "abs")
_MODULES = ("np", "contr")
_BASES = ("poly", "bs", "cr", "cs", "cc")
_CONTINUOUS = {
    *("I", "lag", "center", "scale", "standardize", "poly", "cr", "cs", "cc", "abs", "sqrt"),
    *("log", "log2", "log10", "exp", "exp2", "exp10"),
    *("np.log", "np.log1p", "np.exp", "np.sqrt", "np.arcsinh"),
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UAdd, ast.USub)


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
    irregular: frozenset[Variable]  # those in which it is not known to be continuous
    declared: frozenset[Variable]  # those that it writes as C(variable)
    coded: tuple[Variable, ...]  # those that stand by themselves or in C(), and so may have levels
    width: int  # its number of columns before any levels, which is more than 1 for a spline
    computed: tuple[Any, ...] = field(compare=False, repr=False)  # factors such as C(x > 0)
    source: Any = field(compare=False, repr=False)  # formulaic's term


def read_term(term: Any) -> Term:
    variables: list[Variable] = []
    irregular: set[Variable] = set()
    declared: set[Variable] = set()
    coded: list[Variable] = []
    plain, width, computed = True, 1, []
    for factor in term.factors:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            variables.append(Variable(factor.expr))
            coded.append(variables[-1])
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            scan = _Scan(factor.expr)
            variables += scan.variables
            declared |= scan.declared_factors
            coded += scan.variables if scan.is_lag else scan.declared_factors
            computed += [factor] * (scan.codes_levels and not scan.declared_factors)
            plain, width = plain and scan.is_lag, width * scan.width
            if not scan.continuous:
                irregular.update(scan.variables)
        else:
            plain = False
    name = ":".join(factor.expr for factor in term.factors)
    return Term(
        name,
        tuple(variables),
        plain,
        frozenset(irregular),
        frozenset(declared),
        tuple(coded),
        width,
        tuple(computed),
        term,
    )


def parse_factor(code: str) -> tuple[ast.expr, dict[str, str]]:
    """A factor's syntax tree, and the column that each stand-in for a name in backticks means."""
    aliases: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        alias = f"__column_{len(aliases)}_"
        aliases[alias] = match[1]
        return alias

    return ast.parse(_BACKTICKED.sub(stand_in, code), mode="eval").body, aliases


class _Scan(ast.NodeVisitor):
    """Finds the columns and lags that a factor such as ``log(lag(income))`` reads."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.variables: list[Variable] = []
        self.declared_factors: set[Variable] = set()
        self.width, self.codes_levels = 1, False
        try:
            tree, self._aliases = parse_factor(code)
            self.visit(tree)
            self.continuous = _is_continuous(tree)
        except (SyntaxError, RecursionError):
            raise InputError(f"Cannot read the term '{code}'.") from None
        self.is_lag = _called(tree) == "lag"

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
        before = len(self.variables)
        self.generic_visit(node)
        # Python computes with whole numbers exactly, however long that takes.
        constant = isinstance(node.op, ast.Pow | ast.LShift) and len(self.variables) == before
        if constant and not _is_modest_power(node):
            raise InputError(f"The constant in '{self.code}' is past the limit of a number's size.")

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
        if function in _BASES:
            sizes = [
                *node.args[1:2],
                *(k.value for k in node.keywords if k.arg in ("df", "degree")),
            ]
            self.width = max([self.width, *map(_size, sizes)])
        self.codes_levels |= function in _CATEGORICAL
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


def _is_continuous(node: ast.expr) -> bool:
    """Whether it is made of arithmetic and of functions that are known to have no jump."""
    match node:
        case ast.Name() | ast.Constant():
            return True
        case ast.UnaryOp(operator, operand):
            return isinstance(operator, _ARITHMETIC) and _is_continuous(operand)
        case ast.BinOp(left, operator, right):
            return isinstance(operator, _ARITHMETIC) and all(map(_is_continuous, (left, right)))
        case ast.Call(function, arguments, keywords):
            name = ast.unparse(function)
            cubic = name == "bs" and len(arguments) <= 2 and all(k.arg == "df" for k in keywords)
            parts = [*arguments, *(keyword.value for keyword in keywords)]
            return (cubic or name in _CONTINUOUS) and all(map(_is_continuous, parts))
    return False


def _whole_number(node: ast.AST) -> int:
    """The value of a whole number that is written out, and otherwise 0."""
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, int) else 0


def _size(node: ast.expr) -> int:
    """A whole number such as 4 or 10**6, whose powers have been found modest; otherwise 0."""
    match node:
        case ast.BinOp(left, ast.Pow(), right):
            return int(_whole_number(left) ** _whole_number(right))
        case ast.BinOp(left, ast.Mult(), right):
            return _size(left) * _size(right)
    return _whole_number(node)


def _is_modest_power(node: ast.BinOp) -> bool:
    powers = sum(isinstance(part, ast.Pow | ast.LShift) for part in ast.walk(node))
    return powers == 1 and all(_whole_number(part) <= 1024 for part in ast.walk(node.right))


def _called(node: ast.expr) -> str | None:
    """The function's name, if ``node`` is a call of a bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
