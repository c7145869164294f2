"""The expressions inside a formula's terms: what they may hold, and their values in a model's rows."""

import ast
import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from surveyrc import absent
from surveyrc.arrays import Floats, Ints, Mask
from surveyrc.caching import cached_property
from surveyrc.data.frames import polars_errors
from surveyrc.data.operands import TableSource
from surveyrc.data.table import Table
from surveyrc.errors import DataError, SpecificationError, counted, suggest
from surveyrc.expressions import formula_syntax as syntax
from surveyrc.expressions.evaluator import Evaluation, as_array, evaluate
from surveyrc.expressions.formula import ELEMENTWISE, OPERATORS, function_of, tree_of
from surveyrc.expressions.tree import Node

_STANDARDISING = ("center", "scale")
BASES = ("poly", "bs", "cr")
_WHOLE_TERMS = ("C", *BASES, "offset", "strata", "Surv")
_DOMAINS = {"LOG": "> 0", "LOG2": "> 0", "LOG10": "> 0", "LOG1P": "> -1", "SQRT": ">= 0", "/": "<> 0"}
_INSTEAD = {
    "ln": "The natural logarithm is log().",
    "relevel": "Choose the reference level with C(x, Treatment('level')).",
    "cbind": "Give each trial a row, with a 0/1 outcome.",
    "ifelse": "A comparison such as I(age > 50) is 1 where it holds, and otherwise 0.",
}


@dataclass(frozen=True, eq=False)
class Scope:
    """Rows to evaluate on. `narrowed_by` is the option that would leave a bad row out."""

    table: Table
    rows: Ints
    role: str
    narrowed_by: str | None = "domain"
    renamed: Mapping[str, str] = field(default_factory=dict)

    def column(self, name: str) -> str:
        return self.table.resolve(self.renamed.get(name, name), self.role)

    @property
    def source(self) -> TableSource:
        return TableSource(self.table, self.role, self.rows, self.renamed)

    @property
    def for_learning(self) -> "Scope":
        """Where centres and knots come from."""
        return self if self.table.basis is None else replace(self, table=self.table.basis)

    def gaps(self, needed: Iterable["Expression | str"]) -> dict[str, Mask]:
        """By column, the rows where its being missing leaves one of these without a value."""
        gaps: dict[str, Mask] = {}
        for whole in needed:
            for part in [Expression.column(whole)] if isinstance(whole, str) else whole.operands:
                for column, rows in part._gaps(self).items():
                    gaps[column] = gaps[column] | rows if column in gaps else rows
        return gaps

    def missing(self, needed: Iterable["Expression | str"]) -> Mask:
        return reduce(np.logical_or, self.gaps(needed).values(), np.zeros(len(self.rows), dtype=bool))

    def complete(self, needed: Iterable["Expression | str"]) -> "Scope":
        return replace(self, rows=self.rows[~self.missing(needed)])


@dataclass(frozen=True, eq=False)
class Expression:
    """`function` is the outermost call, if any; then `arguments` and `options` are what it was given."""

    text: str
    node: ast.expr

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name, syntax.name_node(name))

    @classmethod
    def of(cls, node: ast.expr) -> "Expression":
        return cls(ast.unparse(node), node)

    def as_factor(self) -> "Expression":
        return Expression.of(ast.Call(ast.Name("C"), [self.node], []))

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Its `text` is the same however it was spaced."""
        node = syntax.parse(text)
        expression = cls.column(syntax.name_of(node)) if isinstance(node, ast.Name) else cls.of(node)
        for operand in expression.operands:
            _check(operand.node, expression.text)
        return expression

    @property
    def name(self) -> str | None:
        """The name, if the expression is nothing more."""
        return syntax.name_of(self.node) if isinstance(self.node, ast.Name) else None

    @property
    def function(self) -> str | None:
        return function_of(self.node)

    @property
    def arguments(self) -> list["Expression"]:
        nodes = self.node.args if isinstance(self.node, ast.Call) else []
        return [Expression.of(node) for node in nodes]

    @property
    def options(self) -> dict[str, ast.expr]:
        keywords = self.node.keywords if isinstance(self.node, ast.Call) else []
        return {keyword.arg or "**": keyword.value for keyword in keywords}

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for operand in self.operands for name in _variables(operand.node)))

    @property
    def learns(self) -> bool:
        """Whether its meaning depends on the data, as a centred variable's does."""
        return any(function_of(node) in (*_STANDARDISING, *BASES) for node in ast.walk(self.node))

    @property
    def is_natural_log(self) -> bool | None:
        """None where that depends on what a column holds."""
        return _is_natural_log(self.node)

    def standardised_on(self, scope: Scope) -> "Expression":
        """The same expression with the constants of `center` and `scale` fixed from these rows."""
        if not any(function_of(node) in _STANDARDISING for node in ast.walk(self.node)):
            return self
        scope = scope.for_learning
        rows = scope if self._has_logic else scope.complete(self.variables)
        return Expression(self.text, _fixed(self.node, rows))

    def numbers(self, scope: Scope, finite: bool = True) -> Floats:
        """Unless they must be `finite`, NaN where the value is missing or undefined."""
        undefined: list[tuple[Node, Mask]] = []
        if (name := self._tree.column) is not None:
            values = scope.table.numbers(scope.column(name), scope.role)[scope.rows]
        else:
            found = self._evaluated(scope)
            values, undefined = np.array(as_array(found.values)), found.undefined
            if found.dated and any(scope.source.stored(name).dtype.is_temporal() for name in self.variables):
                raise DataError(
                    f"{self.text} is a date, which {scope.role} cannot use. Subtracting one date from "
                    "another gives days. If one of them is stored as a number, first derive a date from it, "
                    "such as DATE '1960-01-01' + x."
                )
        if finite and not np.isfinite(values).all():
            _refuse(self.text, scope, ~np.isfinite(values), undefined)
        return values

    def doubts(self, scope: Scope) -> list[str]:
        """Warnings about dates that meet plain numbers."""
        return [
            doubt
            for part in self.operands
            if len(part.variables) > 1 and any(map(scope.source.holds_dates, part.variables))
            for doubt in part.standardised_on(scope)._evaluated(scope).doubts
        ]

    @cached_property
    def operands(self) -> list["Expression"]:
        """The parts that have a value in each row: itself, or the variables of a term such as Surv().

        A term's other arguments are options, which must be constants.
        """
        if self.function not in _WHOLE_TERMS:
            return [self]
        arguments, takes_several = self.arguments, self.function in ("strata", "Surv")
        if self.options and (takes_several or self.function == "offset"):
            raise SpecificationError(f"{self.text} takes no named arguments. Give them in order.")
        if not arguments or (self.function == "offset" and len(arguments) > 1):
            raise SpecificationError(f"{self.text} needs one variable, as in {self.function}(x).")
        return arguments if takes_several else arguments[:1]

    @cached_property
    def _tree(self) -> Node:
        return tree_of(self.node)

    @cached_property
    def _has_logic(self) -> bool:
        """Only & and | can have a value where a column has none."""
        return any(isinstance(node, ast.BoolOp) for node in ast.walk(self.node))

    def _evaluated(self, scope: Scope) -> Evaluation:
        with polars_errors(SpecificationError, f"{self.text} in {scope.role} cannot be evaluated"):
            return evaluate(self._tree, scope.source, numeric=True)

    def _gaps(self, scope: Scope) -> dict[str, Mask]:
        gaps = {name: scope.table.missing(name)[scope.rows] for name in map(scope.column, self.variables)}
        if self._has_logic and any(rows.any() for rows in gaps.values()):
            unknown = np.isnan(self.standardised_on(scope).numbers(scope, finite=False))
            return {column: rows & unknown for column, rows in gaps.items()}
        return gaps


def constant(node: ast.expr, text: str) -> Any:
    """The value of an option such as `df=4`."""
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, OverflowError):
        raise SpecificationError(
            f"In {text}, {ast.unparse(node)} must be a number, quoted text, True, False or a list such as "
            "[1, 2]."
        ) from None


def _is_natural_log(node: ast.expr) -> bool | None:
    """Constants and other logarithms may be added to it, since they leave a percentage what it is."""
    match node:
        case ast.Name():
            return None
        case ast.Call(_, [argument]) if function_of(node) in ("I", "center"):
            return _is_natural_log(argument)
        case ast.BinOp(left, ast.Sub()) if not any(_variables(left)):
            return False
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            found = [_is_natural_log(side) for side in (left, right) if any(_variables(side))]
            return None if None in found and False not in found else all(found)
    return function_of(node) == "log"


def _children(node: ast.expr) -> list[ast.expr] | None:
    """The operands of a documented operation, or None for anything else."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
            return [left, right]
        case ast.BoolOp(_, operands):
            return operands
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            return [operand]
        case ast.Call(_, [argument], []) if function_of(node) in (*ELEMENTWISE, *_STANDARDISING):
            return [argument]
    return None


def _check(node: ast.expr, text: str) -> None:
    match node:
        case ast.Constant(int() | float() as value) if abs(value) < 1e300:
            return
        case ast.Name():
            return
        case ast.Compare(ast.Name(), [test], [ast.Constant(str())]) if type(test) in OPERATORS:
            return
        case ast.Compare(ast.Constant(str()), [test], [ast.Name()]) if type(test) in OPERATORS:
            return
    children, function = _children(node), function_of(node)
    if children is not None:
        for child in children:
            _check(child, text)
    elif function in _WHOLE_TERMS:
        raise SpecificationError(f"In {text}, {function}() cannot stand inside another expression.")
    elif function in (*ELEMENTWISE, *_STANDARDISING):
        raise SpecificationError(f"In {text}, {function}() takes one argument. To compare, write ==.")
    elif function:
        nearest = suggest(function, [*ELEMENTWISE, *_STANDARDISING, *_WHOLE_TERMS])
        known = _INSTEAD.get(function) or absent.way_out("function", function)
        way_out = known or f"{nearest} For anything else, derive a column."
        raise SpecificationError(f"A formula cannot call {function}(). {way_out}")
    else:
        raise SpecificationError(
            f"The term {text} holds more than columns, numbers, arithmetic, single comparisons and the "
            "documented transforms. Derive a column for it."
        )


def _variables(node: ast.expr) -> Iterator[str]:
    if isinstance(node, ast.Name):
        yield syntax.name_of(node)
    for child in _children(node) or ():
        yield from _variables(child)


def _fixed(node: ast.expr, scope: Scope) -> ast.expr:
    class Fixer(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.expr:
            self.generic_visit(call)
            if function_of(call) not in _STANDARDISING:
                return call
            values = Expression("", call.args[0]).numbers(scope, finite=False)
            values = values[np.isfinite(values)]
            mean, spread = (values.mean(), values.std(ddof=1)) if len(values) > 1 else (0.0, 1.0)
            divisor = spread if function_of(call) == "scale" and spread > 0 else 1.0
            centred = ast.BinOp(call.args[0], ast.Sub(), ast.Constant(float(mean)))
            return ast.BinOp(centred, ast.Div(), ast.Constant(float(divisor)))

    fixed: ast.expr = Fixer().visit(copy.deepcopy(node))
    return fixed


def _refuse(text: str, scope: Scope, wrong: Mask, undefined: list[tuple[Node, Mask]]) -> NoReturn:
    condition = None
    for node, rows in undefined:
        if (wrong & rows).any():
            wrong = wrong & rows
            if node.operation in _DOMAINS:
                renamed = scope.renamed.get(node.detail.strip("`"))
                operand = syntax.name_node(renamed).id if renamed else node.detail
                condition = f"{operand} {_DOMAINS[node.operation]}"
            break
    way_out = "Correct those values, or set them to missing."
    if condition and scope.narrowed_by:
        way_out = f'To leave them out, add "{condition}" to {scope.narrowed_by}.'
    elif condition:
        way_out = f"Set the value to missing unless {condition}."
    raise DataError(
        f"{text} in {scope.role} is undefined or infinite in {counted(int(wrong.sum()), 'analysed row')}, "
        f"first in row {scope.rows[wrong][0] + 1}. {way_out}"
    )
