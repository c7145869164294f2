"""Reads a formula into its response, terms, offsets and strata, with formulaic's grammar."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser

from surveyrc import absent, options
from surveyrc.errors import SpecificationError, SurveyRCError
from surveyrc.expressions.formula_syntax import QUOTED
from surveyrc.formulas.expressions import BASES, Expression
from surveyrc.parallel import muted

_MOST_OPERATORS = 2 * options.MAX_COLUMNS
_MOST_IN_AN_INTERACTION = 6
_PIECES = re.compile(rf"{QUOTED}|[\w.]*\(|[\w.]+|.", re.DOTALL)
_MARK = "\ue000"  # a character for private use, which no column's name holds
_HINTS = {
    "Unknown operator '[=<>!]": "Put a comparison inside I(), as in I(status == 2).",
    "Unknown operator '#": "Write an interaction as a:b, or as a * b with its main effects.",
    r"`\.` operator": "Name the covariates in place of the dot.",
    "numerical scaling|Numeric literals": "Put arithmetic inside I(), as in I(age / 10).",
}


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors. The intercept is not one."""

    factors: tuple[Expression, ...]

    @property
    def text(self) -> str:
        return ":".join(factor.text for factor in self.factors)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    response: Expression
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    strata: tuple[Expression, ...]

    @property
    def predictors(self) -> tuple[str, ...]:
        """The names on the right side."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def factors(self) -> tuple[Expression, ...]:
        """The expressions on the right side. A row needs a value of each, though not of each column."""
        found = (*(factor for term in self.terms for factor in term.factors), *self.offsets, *self.strata)
        return tuple({factor.text: factor for factor in found}.values())


def parse_formula(text: object) -> Formula:
    return _parse(options.text("formula", text))


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    _check_size(text)
    masked, calls = _masked(text)
    if re.search(r"~.*\([^()]*\|[^()]*\)", re.sub(QUOTED, "x", masked), re.DOTALL):
        raise SpecificationError(
            f"Cannot read the formula {text[:200]!r}: {absent.RANDOM_EFFECTS} For 'or', write I(a | b)."
        )
    left, right = _sides(masked, calls, text)
    if len(left) != 1 or len(left[0].factors) != 1:
        raise SpecificationError(f"The left side of {text!r} must be one variable. Write a sum as I(a + b).")
    response = _expression(left[0].factors[0], calls, text)
    if response.function in ("C", "offset", "strata", *BASES):
        raise SpecificationError(f"The left side of {text!r} must be a number, not {response.text}.")
    terms: list[Term] = []
    special: dict[str | None, list[Expression]] = {"offset": [], "strata": []}
    for written in right:
        if written == "1":
            continue
        factors = tuple(_expression(factor, calls, text) for factor in written.factors)
        if len(factors) == 1 and factors[0].function in special:
            special[factors[0].function] += factors[0].arguments
        elif misplaced := [factor.text for factor in factors if factor.function in (*special, "Surv")]:
            raise SpecificationError(
                f"{misplaced[0]} cannot be part of the term {Term(factors).text}. Remove it there."
            )
        elif len(factors) > _MOST_IN_AN_INTERACTION:
            raise SpecificationError(
                f"A term multiplies {len(factors)} variables, past the limit of {_MOST_IN_AN_INTERACTION}. "
                "Use simpler interactions."
            )
        else:
            terms.append(Term(factors))
    kept = {factor.expr for written in right for factor in written.factors}
    if lost := [call.text for mark, call in calls.items() if call.function == "offset" and mark not in kept]:
        raise SpecificationError(
            f"The minus sign removes {lost[0]} from the formula. To subtract it, write + offset(-x)."
        )
    if any(
        [factor.text.casefold() for factor in term.factors] == [response.text.casefold()] for term in terms
    ):
        raise SpecificationError(f"{response.text} is on both sides of {text!r}. Remove it from the right.")
    intercept = any(written == "1" for written in right)
    return Formula(text, response, intercept, tuple(terms), *map(tuple, special.values()))


def _masked(text: str) -> tuple[str, dict[str, Expression]]:
    """The formula with a quoted name for each call or braced expression, and what each stands for."""
    marks: dict[str, str] = {}
    calls: dict[str, Expression] = {}
    masked, start, depth = "", 0, 0
    for piece in _PIECES.finditer(text):
        opens = piece[0] == "{" or piece[0].endswith("(")
        if not depth and (not opens or piece[0] == "("):
            masked, start = masked + piece[0], piece.end()
            continue
        depth += opens - (piece[0] in (")", "}"))
        if not depth:
            call = Expression.parse(text[start : piece.end()].removeprefix("{").removesuffix("}"))
            mark = marks.setdefault(call.text, call.name or f"{_MARK}{len(marks)}{_MARK}")
            calls[mark], masked, start = call, f"{masked}`{mark}`", piece.end()
    if depth:
        raise SpecificationError(f"Cannot read the formula {text[:200]!r}: a bracket is never closed.")
    return masked, calls


def _sides(masked: str, calls: dict[str, Expression], text: str) -> tuple[Any, Any]:
    try:
        with muted(SyntaxWarning, DeprecationWarning):
            tree = DefaultFormulaParser().get_ast(masked)
            _count_terms(tree)
            _check_no_arithmetic(tree, calls)
            parsed: Any = formulaic.Formula(masked)
    except SurveyRCError:
        raise
    except RecursionError:
        raise SpecificationError("The formula has too many terms to read. Use fewer.") from None
    except Exception as error:  # formulaic lets Python's own errors through on malformed terms
        reason = str(error).split("\n")[0]
        for mark, call in calls.items():
            reason = reason.replace(mark, call.text)
        reason = next((hint for sign, hint in _HINTS.items() if re.search(sign, reason)), reason)
        if "~" not in text:
            reason = "Write it as 'response ~ a + b'."
        elif reason.startswith("Missing operator"):
            reason += " Join terms with +, and put a name with spaces in backticks."
        raise SpecificationError(f"Cannot read the formula {text[:200]!r}: {reason}") from None
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise SpecificationError(f"Write the formula {text[:200]!r} as 'response ~ a + b', with no '|'.")
    return sides


def _check_size(text: str) -> None:
    if len(text) > options.MAX_FORMULA_LENGTH:
        raise SpecificationError(
            f"The formula has {len(text):,} characters, past the limit of {options.MAX_FORMULA_LENGTH:,}. "
            "Shorten it."
        )
    if len(re.findall(r"[-+*/:]", text)) > _MOST_OPERATORS:
        raise SpecificationError(
            f"The formula is past the limit of {_MOST_OPERATORS:,} operators. Shorten it."
        )
    depth = 0
    for bracket in re.findall(r"[][(){}]", text):
        depth += 1 if bracket in "([{" else -1
        if depth > options.MAX_NESTING:
            raise SpecificationError(
                f"The formula nests brackets past the limit of {options.MAX_NESTING} deep. Simplify it."
            )


def _count_terms(node: Any) -> int:
    """A bound on the terms that a parsed formula expands to, taken before the expansion."""
    if not hasattr(node, "operator"):
        return 1
    symbol, counts = node.operator.symbol, list(map(_count_terms, node.args))
    if symbol in ("**", "^"):
        if counts[0] == 1:
            raise SpecificationError(
                f"In a formula, {symbol} crosses terms and leaves one variable as it is. For a power, write "
                f"I(x{symbol}2)."
            )
        power = int(str(node.args[1])) if re.fullmatch(r"\d{1,9}", str(node.args[1])) else 1
        # formulaic walks every ordered product, though only the distinct ones become terms.
        if power * math.log(counts[0]) > math.log(20_000):
            count = options.MAX_COLUMNS + 2
        else:
            count = sum(math.comb(counts[0], size) for size in range(1, power + 1))
    elif symbol in (":", "*"):
        count = math.prod(counts) + (sum(counts) if symbol == "*" else 0)
    else:
        count = sum(counts)
    if count > options.MAX_COLUMNS + 1:
        raise SpecificationError(
            f"The formula expands past the limit of {options.MAX_COLUMNS} columns. Use fewer terms."
        )
    return count


def _check_no_arithmetic(node: Any, calls: dict[str, Expression]) -> None:
    """Refuses a square or a difference written as terms, of which the grammar would keep one variable."""
    if not getattr(node, "args", None):
        return
    symbol, last = node.operator.symbol, node.args[-1]
    if len(node.args) == 2 and not hasattr(last, "operator") and last.kind.value == "name":
        name = calls[last.token].text if last.token in calls else last.token
        if symbol in (":", "*") and last.token in _leaves(node.args[0], (":", "*")):
            raise SpecificationError(
                f"In a formula, {name}{symbol}{name} is {name} alone. For its square, write I({name}^2)."
            )
        if symbol == "-" and not name.startswith("offset(") and last.token not in _leaves(node.args[0]):
            raise SpecificationError(
                f"The minus sign removes the term {name}, which is not there. For a difference, write "
                f"I(x - {name})."
            )
    for argument in node.args:
        _check_no_arithmetic(argument, calls)


def _leaves(node: Any, through: tuple[str, ...] | None = None) -> list[str]:
    """The names under a node, through all operators or only some."""
    if not hasattr(node, "operator"):
        return [node.token]
    followed = node.args if through is None or node.operator.symbol in through else []
    return [leaf for argument in followed for leaf in _leaves(argument, through)]


def _expression(factor: Any, calls: dict[str, Expression], text: str) -> Expression:
    kind = factor.eval_method.value
    if kind == "literal":
        raise SpecificationError(f"{text!r} uses the number {factor.expr} as a term. Put arithmetic in I().")
    if kind == "lookup":
        return calls.get(factor.expr) or Expression.column(factor.expr)
    raise SpecificationError(f"Cannot read the formula {text[:200]!r}. Check its square brackets.")
