"""A calibrated exposure: the columns that it gives an outcome model, as a function of its parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surveyrc.arrays import Floats, read_only
from surveyrc.caching import cached_property
from surveyrc.calibration.equations import EstimatingEquations
from surveyrc.calibration.regression import Regression, check_full_rank
from surveyrc.calibration.sources.source import Source
from surveyrc.calibration.splines import KNOT_QUANTILES, quantiles, spline_basis
from surveyrc.errors import EstimationError, listing
from surveyrc.parallel import side_by_side

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True, eq=False)
class Exposure:
    """Its parameters are those of its `parts` in order.

    Attributes:
        self_report: The column of the equation's matrix that is the error-prone measurement, if one is.
        predictors: Where each column is one matrix times its own coefficients, that matrix.
        quantiles: For a spline, the exposure's estimated `QUANTILES`.
    """

    source: Source
    self_report: int | None
    parts: Sequence[EstimatingEquations]
    predictors: Floats | None
    knots: Floats | None = None
    quantiles: Floats | None = None
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.source.calibration.name

    @cached_property
    def estimate(self) -> Floats:
        return np.concatenate([part.estimate for part in self.parts])

    def columns(self, params: Floats) -> Floats:
        """E(X | X*, Z), or E(f(X) | X*, Z) for each function f of a spline (Boe et al., section 3.2)."""
        if self.predictors is not None:
            return self.predictors @ params.reshape(self.column_count, -1)[:, : self.predictors.shape[1]].T
        return self._fitted if np.array_equal(params, self.estimate) else self._expected(params)

    @property
    def column_count(self) -> int:
        return 1 if self.knots is None else len(self.knots) - 1

    def _expected(self, params: Floats) -> Floats:
        knots = self.knots
        return self.source.expected(
            params, lambda given: given.mean[:, None] if knots is None else given.expected_spline(knots)
        )

    @cached_property
    def _fitted(self) -> Floats:
        return read_only(self._expected(self.estimate))

    @cached_property
    def steps(self) -> Floats:
        """For central differences, a row for each parameter."""
        errors = np.concatenate([np.linalg.norm(part.influence, axis=0) for part in self.parts])
        return np.diag(np.maximum(1e-3 * errors, 1e-7 * np.abs(self.estimate)) + 1e-300)

    def slopes(self) -> Floats:
        """The derivative of each column (first axis) in each parameter (last axis)."""
        size = len(self.estimate)
        if self.predictors is not None:
            slopes = np.zeros((self.column_count, size, len(self.predictors)))
            for index in range(self.column_count):
                slopes[index, index * size // self.column_count :][: self.predictors.shape[1]] = (
                    self.predictors.T
                )
            return slopes.transpose(0, 2, 1)
        return self._differenced

    @cached_property
    def _differenced(self) -> Floats:
        def slope(step: Floats) -> Floats:
            change = self._expected(self.estimate + step) - self._expected(self.estimate - step)
            return np.asarray(change / (2 * step.sum()))

        return np.transpose(side_by_side(slope, list(self.steps)), (2, 1, 0))

    @property
    def self_report_columns(self) -> list[int]:
        return self.source.columns.made_from(self.self_report)

    def measured(self) -> Floats | None:
        """X*: the self-report, or what the source has in its place."""
        named = self.source.self_report(self.self_report)
        return None if named is None else named[1]

    def uncorrected(self) -> Floats | None:
        measured = self.measured()
        if measured is None:
            return None
        return measured[:, None] if self.knots is None else spline_basis(measured, self.knots)


def calibrated_exposure(source: Source, self_report: int | None, weights: Floats) -> Exposure:
    """`weights` are those of the rows that the equation predicts for."""
    main, spline = source.regression, source.calibration.spline
    if main is not None and self_report is not None:
        main.required = [self_report]
    linear = spline is None and source.linear
    exposure = Exposure(
        source, self_report, source.parts, source.x if linear else None, warnings=source.warnings
    )
    if spline is None or main is None:
        return exposure
    variances = source.fitted.variances
    where: Callable[[tuple[float, ...]], Floats] = partial(quantiles, main.y, main.weights)
    if variances is not None:
        where = partial(source.fitted.quantiles, weights)
    knots = where(KNOT_QUANTILES[spline]) if isinstance(spline, int) else np.array(spline, dtype=float)
    low, high = where((0.001, 0.999))
    if (np.diff(knots) <= 0).any() or knots[0] < low or knots[-1] > high:
        raise EstimationError(
            f"The knots of {exposure.name} ({listing(knots.tolist(), 7)}) must differ, and lie where it has "
            f"values: from {low:.4g} to {high:.4g} on the scale of "
            f"{source.calibration.parsed.response.text}. Give spline other knots, or fewer."
        )
    exposure = replace(exposure, knots=knots, quantiles=where(QUANTILES))
    if variances is None:
        return _regress_each_basis_function(exposure, main, knots)
    if source.error_variance and not np.any(variances):
        warning = (
            f"The error variance of {exposure.name}'s reference exceeds the calibration's residual variance, "
            "so the spline treats the calibrated values as exact. Check the repeat, or error_variance."
        )
        return replace(exposure, warnings=(warning,))
    return exposure


def _regress_each_basis_function(exposure: Exposure, main: Regression, knots: Floats) -> Exposure:
    """The paper's Part 2. Every equation gains a spline of the self-report, which identifies the curve."""
    source, column = exposure.source, exposure.self_report
    if column is None:
        raise EstimationError(
            f"The spline of {exposure.name} needs to know its self-report. Name it as self_report."
        )
    own_knots = quantiles(main.x[:, column], None, KNOT_QUANTILES[len(knots)])
    if (np.diff(own_knots) <= 0).any():
        raise EstimationError(
            f"The self-report of {exposure.name} takes too few values for a spline with {len(knots)} knots. "
            "Use fewer."
        )
    x, predictors = (np.hstack([m, spline_basis(m[:, column], own_knots)[:, 1:]]) for m in (main.x, source.x))
    weights = main.weights if main.weighted else None
    parts = tuple(
        Regression(main.what, main.external, main.rows, x, y, weights, main.required, main.levels)
        for y in spline_basis(main.y, knots).T
    )
    names = source.columns.names
    check_full_rank(parts[0], names + [f"a spline of {names[column]}"] * (len(knots) - 2))
    warning = (
        f"The spline of {exposure.name} regresses the basis functions of the reference itself. That is right "
        "for an exact reference, but a noisy one biases the curve. Give repeat or error_variance."
    )
    return replace(exposure, parts=parts, predictors=predictors, warnings=(warning,))
