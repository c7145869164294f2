"""Reads the text of one expression into a syntax tree, as R and Python users write it.

formulaic never sees this text: it would read `^`, `&` and `|` with the precedence of Python's bit operators,
and drop the brackets from `I((age - 45)^2)`.
"""

import ast
import re

from surveyrc.errors import SpecificationError
from surveyrc.parallel import muted

QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_NAME = r"[^\W\d][\w.]*"
_PIECES = re.compile(rf"{QUOTED}|(?<![\w.]){_NAME}(?![\w.]|\s*=(?!=))|\^|&&?|\|\|?|!(?!=)")
_AS_PYTHON = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_AS_PYTHON |= {"TRUE": "True", "FALSE": "False"}
_AS_PYTHON |= {word: word for word in ("and", "or", "not", "True", "False", "None")}
_MOST_DEPTH = 100


def parse(text: str) -> ast.expr:
    """Any name may be a column's, also one with dots or one that Python reserves."""
    names: dict[str, str] = {}

    def as_python(match: re.Match[str]) -> str:
        if match[0][0] in "'\"":
            return match[0]
        if match[0] in _AS_PYTHON:
            return f" {_AS_PYTHON[match[0]]} "
        stand_in = f"_{len(names)}"
        names[stand_in] = match[0].strip("`")
        return f" {stand_in} "

    try:
        with muted(SyntaxWarning, DeprecationWarning):
            tree = ast.parse(f"({_PIECES.sub(as_python, text)}\n)", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise SpecificationError(
            f"Cannot read {text[:100]!r}. Check its brackets and quotes, and put backticks around a name "
            "that holds spaces or symbols."
        ) from None
    level: list[ast.AST] = [tree]
    for _ in range(_MOST_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise SpecificationError(f"{text[:60]!r}... is too long for one term. Derive it as a column.")
    restored: ast.expr = _Names(names).visit(tree)
    return restored


def name_node(name: str) -> ast.Name:
    """A node that `ast.unparse` writes as a formula would hold it."""
    return ast.Name(name if re.fullmatch(_NAME, name) and name not in _AS_PYTHON else f"`{name}`")


def name_of(node: ast.Name) -> str:
    return node.id.strip("`")


class _Names(ast.NodeTransformer):
    def __init__(self, names: dict[str, str]) -> None:
        self._names = names

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return name_node(self._names.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return name_node(name)
        return node
