"""A Cox model split into periods of follow-up, each with its own coefficients and baseline.

Only the outcome model's rows are split, and each keeps its person's row of the design. So the calibration,
the resamples and the variance still see every person once. The covariates' effects vary by period too: a
calibrated exposure is largely made of them, and would otherwise take up their changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from surveyrc.arrays import Floats, Ints, crossed
from surveyrc.errors import EstimationError, SpecificationError, listing
from surveyrc.estimation.model import Model, Outcome
from surveyrc.estimation.stage import CalibratedMatrix
from surveyrc.families.cox import time_ranks
from surveyrc.formulas.columns import Column
from surveyrc.solver.outcome_model import OutcomeData


@dataclass(frozen=True)
class Period:
    """The time after `start` and up to `stop`, with the unweighted counts of those at risk in it."""

    start: float
    stop: float
    n: int
    events: int
    person_time: float

    @property
    def label(self) -> str:
        if np.isinf(self.start):
            return f"up to {self.stop:.10g}"
        return f"after {self.start:.10g}" if np.isinf(self.stop) else f"{self.start:.10g} to {self.stop:.10g}"

    def name_of(self, term: str) -> str:
        return f"{term} ({self.label})"


@dataclass(frozen=True, eq=False)
class _Piece:
    """One period's positions among the whole model's rows and columns.

    `comparable` are the columns that mean what they do in the other periods, as a factor's do not once its
    reference level has left.
    """

    period: Period
    rows: Ints
    data: OutcomeData
    columns: list[int]
    comparable: list[int]


def person_time(y: Floats, start: float = -np.inf, stop: float = np.inf) -> float:
    """Without a time of entry, follow-up begins at 0."""
    entry = np.where(np.isinf(y[:, 0]), 0, y[:, 0])
    return float(np.maximum(np.minimum(y[:, 1], stop) - np.maximum(entry, start), 0).sum())


class Split:
    """`model` is the split model, and `comparable` names those of its columns that can be reported."""

    def __init__(self, whole: Model) -> None:
        x, bounds = whole.matrix.fitted(), (-np.inf, *whole.requests.periods, np.inf)
        pieces = [_piece(whole, x, *ends) for ends in pairwise(bounds)]
        self.periods = tuple(piece.period for piece in pieces)
        names = whole.columns.names
        self.comparable = {p.period.name_of(names[index]) for p in pieces for index in p.comparable}
        columns = tuple(
            replace(whole.columns.columns[index], name=piece.period.name_of(names[index]))
            for piece in pieces
            for index in piece.columns
        )
        matrix, rows = _SplitMatrix(whole.matrix, pieces, columns), np.concatenate([p.rows for p in pieces])
        data = whole.outcome.data
        period = np.repeat(np.arange(len(pieces)), [len(piece.rows) for piece in pieces])
        strata = period if data.strata is None else crossed(period, data.strata[rows])[0]
        y = np.vstack([piece.data.y for piece in pieces])
        outcome = Outcome(
            whole.outcome.family,
            OutcomeData(matrix.base, y, data.offset[rows], strata),
            whole.outcome.weights[rows],
        )
        self.model = replace(
            whole,
            scope=replace(whole.scope, rows=whole.scope.rows[rows]),
            columns=replace(whole.columns, columns=columns),
            outcome=outcome,
            matrix=matrix,
            span=outcome.span(matrix.fitted()),
            mediation=None,
        )


def _piece(whole: Model, x: Floats, start: float, stop: float) -> _Piece:
    data = whole.outcome.data
    # By rank, so that a time which rounding has put a hair past a cut point is still on it.
    ranks = time_ranks(np.vstack([data.y[:, :2], [start, min(stop, data.y[:, 1].max())]]))
    (entry, end), (low, high) = ranks[:-1].T, ranks[-1]
    rows = np.flatnonzero((end > low) & (entry < high))
    y = data.y[rows]
    y[end[rows] > high, 1:] = stop, 0
    period = Period(start, stop, len(rows), int(y[:, 2].sum()), person_time(data.y, start, stop))
    if not period.events:
        times = data.y[data.y[:, 2] == 1, 1]
        raise SpecificationError(
            f"The period {period.label} has no event. Events happen from {times.min():.6g} to "
            f"{times.max():.6g}, on the time scale of {whole.formula.response.text}. Give periods between "
            "those."
        )
    own = OutcomeData(x[rows], y, data.offset[rows], None if data.strata is None else data.strata[rows])
    outcome = Outcome(whole.outcome.family, own, whole.outcome.weights[rows])
    kept, changed = list(range(x.shape[1])), set()
    # A level may have nobody left at risk, as when a later cohort has a shorter follow-up.
    while kept and (involved := [kept[index] for index in outcome.span(own.x[:, kept]).dependency()]):
        if len(kept) == 1 or set(involved) & set(whole.matrix.calibrated):
            raise EstimationError(
                f"In the period {period.label}, too few rows are at risk to estimate "
                f"{listing(whole.columns.names[index] for index in involved)}. Give fewer periods."
            )
        changed |= set(involved)
        kept.remove(involved[-1])
    return _Piece(period, rows, own, kept, [index for index in kept if index not in changed])


class _SplitMatrix(CalibratedMatrix):
    """The whole model's matrix, with each period's part of it along the diagonal."""

    def __init__(self, whole: CalibratedMatrix, pieces: Sequence[_Piece], columns: Sequence[Column]) -> None:
        self._whole = whole
        ends = np.cumsum([(0, 0), *((len(piece.rows), len(piece.columns)) for piece in pieces)], axis=0)
        self._shape = tuple(ends[-1])
        self._blocks = [
            (piece, slice(first[0], last[0]), slice(first[1], last[1]))
            for piece, (first, last) in zip(pieces, pairwise(ends), strict=True)
        ]
        super().__init__(self._spread(whole.base), columns, whole.exposures)

    def filled(self, values: Sequence[Floats]) -> Floats:
        return self._spread(self._whole.filled(values))

    def functions_at(self, params: Floats) -> Floats:
        return self._whole.functions_at(params)[:, np.concatenate([own.rows for own, _, _ in self._blocks])]

    def slopes(self) -> list[tuple[int, Floats]]:
        found, slopes = [], self._whole.slopes()
        for piece, rows, columns in self._blocks:
            for index, slope in slopes:
                own = np.zeros((self._shape[0], slope.shape[1]), order="F")
                own[rows] = slope[piece.rows]
                found.append((int(columns.start + piece.columns.index(index)), own))
        return found

    def _spread(self, x: Floats) -> Floats:
        matrix = np.zeros(self._shape, order="F")
        for piece, rows, columns in self._blocks:
            matrix[rows, columns] = x[np.ix_(piece.rows, np.array(piece.columns, dtype=np.intp))]
        return matrix
