"""The last stage, as a function of the calibration parameters and the weights."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from surveyrc.arrays import Floats, Ints, times
from surveyrc.caching import cached_property
from surveyrc.calibration.exposure import Exposure
from surveyrc.formulas.columns import Column
from surveyrc.solver.constrained import ConstrainedModel
from surveyrc.solver.frames import Framing
from surveyrc.solver.moving import MovingBatch, PlainEquations
from surveyrc.solver.solution import LikelihoodSolution, Solution

Refitter: TypeAlias = Callable[[Floats, Floats], Floats]
"""From rows of parameters and of cell factors to rows of coefficients, NaN if left to `Stage.refit`."""


class CalibratedMatrix:
    """A model matrix whose exposure columns follow the calibration parameters.

    Args:
        base: The matrix with 1 for every exposure.
    """

    def __init__(self, base: Floats, columns: Sequence[Column], exposures: Sequence[Exposure]) -> None:
        self.base, self.exposures = base, exposures
        self._parts = [
            (index, column.exposure, column.part) for index, column in enumerate(columns) if column.exposure
        ]
        self.calibrated: Ints = np.array([index for index, _, _ in self._parts], dtype=np.intp)
        self.estimate: Floats = np.concatenate([np.zeros(0), *(exposure.estimate for exposure in exposures)])
        stops = np.cumsum([len(exposure.estimate) for exposure in exposures]).tolist()
        self.places = [slice(stop - len(e.estimate), stop) for stop, e in zip(stops, exposures, strict=True)]

    def fitted(self) -> Floats:
        return self.at(self.estimate)

    def at(self, params: Floats) -> Floats:
        return self.filled(self.columns_at(params))

    def columns_at(self, params: Floats) -> list[Floats]:
        return [e.columns(params[at]) for e, at in zip(self.exposures, self.places, strict=True)]

    def functions_at(self, params: Floats) -> Floats:
        """Every exposure's columns in turn, a line to each."""
        return np.vstack([columns.T for columns in self.columns_at(params)])

    @property
    def parts(self) -> Ints:
        """For each column, the line of `functions_at` that multiplies it, or -1."""
        starts = accumulate((exposure.column_count for exposure in self.exposures), initial=0)
        first = dict(zip((exposure.name for exposure in self.exposures), starts, strict=False))
        parts = np.full(self.base.shape[1], -1)
        parts[self.calibrated] = [first[name] + part for _, name, part in self._parts]
        return parts

    def filled(self, values: Sequence[Floats]) -> Floats:
        """The matrix with these columns for each exposure."""
        by_name = {exposure.name: columns for exposure, columns in zip(self.exposures, values, strict=True)}
        matrix = self.base.copy(order="F")
        for index, name, part in self._parts:
            matrix[:, index] *= by_name[name][:, part]
        return matrix

    def slopes(self) -> list[tuple[int, Floats]]:
        """Each exposure column's derivative in the parameters."""
        found = {}
        for exposure, place in zip(self.exposures, self.places, strict=True):
            own = exposure.slopes()
            for index, name, part in self._parts:
                if name == exposure.name:
                    found[index] = np.zeros((len(self.base), len(self.estimate)), order="F")
                    np.multiply(own[part], self.base[:, [index]], out=found[index][:, place])
        return sorted(found.items())


@dataclass(frozen=True, eq=False)
class Stage:
    """The outcome model's estimating equation in b, at calibration parameters a (Boe et al., section 2.1):

        sum_i w_i U(Y_i, Xhat_i(a), Z_i; b) = 0

    It is solved at the estimated a, and can be solved again at any other, or under other weights.

    Attributes:
        rows: The analysed rows of the design's data.
        projections: How the exposure columns, projected on the fitted matrix, change with the parameters. Its
            axes are the matrix's column, the exposure column and the parameter. None if there is no model.
        aligned: Whether those projections are exact. Every calibration then gives the same column space, and
            so the same fit in other coordinates.
    """

    names: tuple[str, ...]
    rows: Ints
    matrix: CalibratedMatrix
    solution: Solution
    projections: Floats | None = None
    aligned: bool = False

    @cached_property
    def exposure_columns(self) -> Ints:
        """Coefficients without which a fit has failed."""
        return self.matrix.calibrated[:0] if self.projections is None else self.matrix.calibrated

    @property
    def is_linear(self) -> bool:
        """Whether the matrix is linear in the parameters."""
        return all(exposure.predictors is not None for exposure in self.matrix.exposures)

    def refit(self, params: Floats, factors: Floats | None = None) -> Solution | None:
        if not np.isfinite(params).all():
            return None
        x = self.matrix.at(params)
        return self.solution.refit(x, factors) if np.isfinite(x[:, self.matrix.calibrated]).all() else None

    def constrained(self, cell: Ints, tolerance: float) -> ConstrainedModel | None:
        """What does many refits of a linear matrix at once."""
        if not self.is_linear:
            return None
        return ConstrainedModel.of(self.solution, self.matrix.slopes(), cell, tolerance)

    def refitter(self, cell: Ints, tolerance: float) -> Refitter | None:
        if (model := self.constrained(cell, tolerance)) is not None:
            return lambda params, factors: model.fit(self.moves(params), factors).params
        with suppress(np.linalg.LinAlgError):
            return self._moving(cell, tolerance)
        return None

    def _moving(self, cell: Ints, tolerance: float) -> Refitter | None:
        """None where a coefficient is open, steps are unsafe, or one of Newton's is all that it takes."""
        fitted, matrix = self.solution, self.matrix
        if not isinstance(fitted, LikelihoodSolution) or fitted.maximum.identified.shape[1] < len(self.names):
            return None
        likelihood, weights, eta = fitted.likelihood, fitted.weights, fitted.maximum.eta
        if likelihood.quadratic or not likelihood.self_concordant:
            return None
        functions = matrix.functions_at(matrix.estimate)
        framing = Framing(
            matrix.base, matrix.parts, functions, fitted.data.offset, weights, likelihood.absorb
        )
        scores, information = likelihood.sandwich_parts(eta, weights, framing.basis)
        back = framing.to_params
        inverse = back @ np.linalg.solve(information, back.T)
        batch = MovingBatch(
            framing, fitted.params, inverse, scores @ np.linalg.inv(back), fitted, cell, tolerance
        )

        def refit(params: Floats, factors: Floats) -> Floats:
            known = np.flatnonzero(np.isfinite(params).all(axis=1))

            def equations_of(some: Ints, precision: object) -> PlainEquations:
                own = [matrix.functions_at(params[i]) if i in known else functions * np.nan for i in some]
                return PlainEquations(likelihood, framing, framing.frames(np.array(own), np.float64))

            return batch.solve(factors, equations_of, functions.size)

        return refit

    def moves(self, params: Floats) -> Floats:
        return params[..., : len(self.matrix.estimate)] - self.matrix.estimate

    def mixing(self, params: Floats) -> Floats:
        """The exposure columns at these parameters (last axis), as combinations of the fitted columns."""
        assert self.projections is not None
        mixing = np.tensordot(self.moves(params), self.projections, axes=(-1, -1))
        mixing[..., self.exposure_columns, np.arange(len(self.exposure_columns))] += 1
        return mixing

    def remapping(self, params: Floats) -> Callable[[Floats], Floats]:
        """For an aligned model, the linear map from fitted coefficients to those at other parameters."""
        own, mixing = self.exposure_columns, self.mixing(params)
        square = mixing[..., own, :]
        with np.errstate(invalid="ignore"):
            usable = (np.abs(np.linalg.det(square)) > 0)[..., None, None]
        inverse = np.where(usable, np.linalg.inv(np.where(usable, square, np.eye(len(own)))), np.nan)
        gain = -mixing @ inverse
        gain[..., own, :] = inverse - np.eye(len(own))
        return lambda coefficients: coefficients + times(gain, coefficients[..., own])

    def checked(self, coefficients: Floats) -> Floats:
        """Makes a fit NaN throughout if it leaves an exposure open."""
        failed = np.isnan(coefficients[..., self.exposure_columns]).any(axis=-1, keepdims=True)
        return np.where(failed, np.nan, coefficients)
