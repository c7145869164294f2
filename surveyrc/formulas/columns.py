"""A formula's model matrix. Its columns are fixed once, and are then the same for any rows or table."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import formulaic
import numpy as np
import pandas as pd

from surveyrc import options
from surveyrc.arrays import Floats, Ints
from surveyrc.errors import SpecificationError
from surveyrc.formulas.encoding import Categories, Encoding, Placeholder, encode
from surveyrc.formulas.expressions import Scope
from surveyrc.formulas.formula import Term
from surveyrc.parallel import muted

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Column:
    """`exposure` names the calibrated exposure that multiplies the column, and `part` its basis function."""

    name: str
    term: Term | None = None
    exposure: str | None = None
    part: int = 0


@dataclass(frozen=True, eq=False)
class ModelColumns:
    columns: tuple[Column, ...]
    encodings: Mapping[str, Encoding]
    _products: tuple[tuple[tuple[str, bool], ...], ...]
    _kept: Sequence[int] | None = None

    @classmethod
    def learn(
        cls,
        terms: Sequence[Term],
        intercept: bool,
        fitted: Scope,
        population: Scope,
        exposures: Mapping[str, Sequence[str]] | None = None,
    ) -> "ModelColumns":
        """`exposures` maps each calibrated exposure to the names of its columns."""
        exposures = exposures or {}
        factors = {factor.text: factor for term in terms for factor in term.factors}
        encodings: dict[str, Encoding] = {
            text: Placeholder(exposures[text]) if text in exposures else encode(factor, fitted, population)
            for text, factor in factors.items()
        }
        texts = list(factors)
        codings = _full_rank_codings(
            tuple(tuple(texts.index(factor.text) for factor in term.factors) for term in terms),
            tuple(encodings[text].spans_intercept for text in texts),
            intercept,
        )
        columns = [Column(INTERCEPT)] if intercept else []
        products: list[tuple[tuple[str, bool], ...]] = [()] if intercept else []
        for term, coded in zip(terms, codings, strict=True):
            for product in coded:
                used = tuple((texts[index], reduced) for index, reduced in product)
                names = [encodings[text].names(reduced) for text, reduced in used]
                if len(columns) + math.prod(map(len, names)) > options.MAX_COLUMNS:
                    raise SpecificationError(
                        f"With {term.text}, {fitted.role} is past the limit of {options.MAX_COLUMNS} "
                        "columns. Merge levels or use fewer interactions."
                    )
                products.append(used)
                place = next((i for i, (text, _) in enumerate(used) if text in exposures), None)
                # The first factor varies fastest, as in formulaic and R.
                for backwards in itertools.product(*(range(len(listed)) for listed in reversed(names))):
                    picks = backwards[::-1]
                    name = ":".join(listed[pick] for listed, pick in zip(names, picks, strict=True))
                    exposure = (None, 0) if place is None else (used[place][0], picks[place])
                    columns.append(Column(name, term, *exposure))
        return cls(tuple(columns), encodings, tuple(products))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def of_term(self, term: Term) -> Ints:
        return np.flatnonzero([column.term is term for column in self.columns])

    def made_from(self, column: int | None) -> list[int]:
        """The columns that hold all this one's variables: itself, its powers and its interactions."""
        own = None if column is None else self.columns[column].term
        return [
            i
            for i, c in enumerate(self.columns)
            if own and c.term and {*own.variables} <= {*c.term.variables}
        ]

    def without_intercept(self) -> "ModelColumns":
        """The other columns, still coded as if it were there."""
        return ModelColumns(self.columns[1:], self.encodings, self._products[1:])

    def only(self, kept: Sequence[int]) -> "ModelColumns":
        return ModelColumns(tuple(self.columns[i] for i in kept), self.encodings, self._products, kept)

    def find(self, wanted: str, among: Sequence[int]) -> int | None:
        """The column of this name, or else the first that is made from this variable alone."""
        by_variable = None
        for index in among:
            name, term = self.columns[index].name, self.columns[index].term
            if spelling(wanted) in (spelling(name), spelling(term.text if term else "")):
                return index
            if by_variable is None and term and [spelling(wanted)] == list(map(spelling, term.variables)):
                by_variable = index
        return by_variable

    def level_names(self, scope: Scope) -> dict[str, Floats]:
        """An indicator of each level of each factor, reference levels too, and of each two-valued number."""
        indicators: dict[str, Floats] = {}
        for text, encoding in self.encodings.items():
            columns = encoding.columns(scope, False)
            if isinstance(encoding, Categories):
                indicators |= dict(zip(encoding.names(False), columns.T, strict=True))
            elif columns.shape[1] == 1:
                ends = {f"{text} = {end:g}": columns[:, 0] == end for end in (columns.min(), columns.max())}
                if len(ends) == 2 and np.logical_or(*ends.values()).all():
                    indicators |= {name: rows.astype(float) for name, rows in ends.items()}
        return indicators

    def matrix(self, scope: Scope) -> Floats:
        """The matrix for rows that are complete, column by column in memory."""
        size = len(scope.rows)
        matrix, start = np.empty((len(self.columns), size)), 0
        for product in self._products:
            block = np.ones((1, size))
            for text, reduced in product:
                block = (self.encodings[text].columns(scope, reduced).T[:, None] * block).reshape(-1, size)
            end = start + len(block)
            if self._kept is None:
                matrix[start:end] = block
            else:
                here = [place for place, index in enumerate(self._kept) if start <= index < end]
                matrix[here] = block[[self._kept[place] - start for place in here]]
            start = end
        return matrix.T


def spelling(name: str) -> str:
    """What is left of a name when spacing, quoting and letter case do not count."""
    return "".join(name.replace("`", "").replace('"', "'").replace("^", "**").split()).casefold()


@lru_cache(maxsize=256)
def _full_rank_codings(
    terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...], intercept: bool
) -> list[list[list[tuple[int, bool]]]]:
    """For each term, its products of (factor, whether reduced), as formulaic chooses them."""
    if intercept and all(len(term) == 1 for term in terms):
        return [[[(index, categorical[index])]] for (index,) in terms]
    if not terms:
        return []
    stand_in = pd.DataFrame(
        {f"f{i}": pd.Categorical(["a", "b"]) if spans else [1.0, 2.0] for i, spans in enumerate(categorical)}
    )
    written = ["1"] * intercept + [":".join(f"f{index}" for index in term) for term in terms]
    with muted():  # pandas sets filters of its own here
        matrix = formulaic.Formula(written, _ordering="none").get_model_matrix(stand_in, output="numpy")
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors] for scoped in entry.scoped_terms]
        for entry in matrix.model_spec.structure[intercept:]
    ]
