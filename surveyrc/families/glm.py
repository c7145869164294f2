"""The likelihoods of generalised linear models."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from surveyrc.arrays import Floats, GroupSum, Ints
from surveyrc.linear_algebra import CrossProducts, weighted_product
from surveyrc.parallel import blocks
from surveyrc.solver.likelihood import Expansion, Likelihood, SandwichTotals, ShiftedScores, single_rounding

_TILE_BYTES = 500_000  # two such arrays stay in a core's cache
_EDGE = 3e-5  # a little more than Newton's last step


class GLM(Likelihood):
    """The pseudo-likelihood of a generalised linear model (Binder 1983). With mean mu and variance V(mu):

    sum_i w_i x_i (dmu_i / deta_i) (Y_i - mu_i) / V(mu_i) = 0,    x = (1, Xhat, Z)
    """

    def __init__(self, y: Floats) -> None:
        self.y = y

    @abstractmethod
    def terms(self, eta: Floats, expected: bool) -> tuple[Floats, Floats]:
        """Each row's first derivative in eta, and minus its second. Rows lie along the last axis."""

    def skew(self, eta: Floats, curvature: Floats) -> Floats | None:
        return None

    def derivatives(
        self, eta: Floats, weights: Floats, x: Floats, other: Floats | None = None, expected: bool = False
    ) -> tuple[Floats, Floats]:
        gradient, curvature = self.terms(eta, expected)
        return weights * gradient, weighted_product(x, weights * curvature, x if other is None else other)

    def gradients(self, etas: Floats, weights: Floats) -> Floats:
        return weights * self.terms(etas, True)[0]

    def sandwich_parts(
        self, eta: Floats, weights: Floats, x: Floats, expected: bool = True
    ) -> tuple[Floats, Floats]:
        gradient, information = self.derivatives(eta, weights, x, None, expected)
        return x * gradient[:, None], information

    def sandwich_totals(self, weights: Floats, x: Floats, cell: Ints, count: int) -> SandwichTotals:
        return _BatchedTotals(self, weights, x, cell, count)

    def expansion(self, eta: Floats, weights: Floats, x: Floats) -> Expansion:
        gradient, curvature = self.terms(eta, False)
        curvature = weights * curvature
        return Expansion(
            x * (weights * gradient)[:, None], x, curvature, self.skew(eta, curvature), self.self_concordant
        )


class _BatchedTotals:
    """Two matrix products serve every linear predictor."""

    def __init__(self, model: GLM, weights: Floats, x: Floats, cell: Ints, count: int) -> None:
        self._model, self._information, width = model, CrossProducts(x, weights), x.shape[1]
        places = (cell[:, None] * width + np.arange(width)).ravel()
        entries = (x * weights[:, None]).ravel(), places, np.arange(len(x) + 1) * width
        self._scores: Any = csc_array(entries, shape=(count * width, len(x)))

    def __call__(self, etas: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = self._model.terms(etas, True)
        information = self._information(curvature)
        return (self._scores @ gradient.T).T.reshape(len(etas), -1, information.shape[1]), information


class _LogOrLogit(GLM):
    """The mean is `level + sign * curve(direction * eta)`, with each row's own three numbers."""

    @abstractmethod
    def tilt(self, eta: Floats) -> Floats:
        """Minus the derivative of the log curvature."""

    @abstractmethod
    def parts(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The level, sign and direction."""

    @staticmethod
    @abstractmethod
    def times_curve(exponentials: Floats, factors: Floats) -> None:
        """Overwrites exp(direction * eta) with the curve there, times the factors."""

    def skew(self, eta: Floats, curvature: Floats) -> Floats:
        return -curvature * self.tilt(eta)

    def shifted_scores(self, eta: Floats, weights: Floats, x: Floats, cell: Ints) -> ShiftedScores:
        return _TiledScores(self, eta, weights, x, cell)


class _TiledScores:
    """Takes a few rows of every replicate at a time, so that each step finds them in the cache."""

    def __init__(self, model: _LogOrLogit, eta: Floats, weights: Floats, x: Floats, cell: Ints) -> None:
        level, sign, direction = model.parts(eta)
        self._model, self._cell = model, cell
        self._unshifted = GroupSum(cell, weights=weights * (model.y - level))(x)
        self._matrices = np.column_stack([x, eta]) * direction[:, None], x * (weights * sign)[:, None]
        curve = np.exp(np.minimum(direction * eta, 300))
        model.times_curve(curve, np.ones(1))
        self._rounding = single_rounding(self._matrices[1], curve)
        self._by_precision: dict[Any, list[Floats]] = {}

    def __call__(self, factors: Floats, shifts: Floats, allowed: float) -> Floats:
        precision = np.dtype(np.float32 if self._rounding < allowed else float)
        if precision not in self._by_precision:
            self._by_precision[precision] = [np.ascontiguousarray(m, precision) for m in self._matrices]
        predictors, weighted = self._by_precision[precision]
        height = min(max(_TILE_BYTES // precision.itemsize // len(shifts), 16), 2048)
        by_cell = np.ascontiguousarray(factors.T, precision)
        across = np.vstack([shifts.T, np.ones(len(shifts))], dtype=precision)
        fitted, tiles = np.zeros(shifts.T.shape), np.empty((2, height, len(shifts)), precision)
        for rows in blocks(len(self._cell), height):
            tile, spare = tiles[:, : rows.stop - rows.start]
            np.exp(np.matmul(predictors[rows], across, out=tile), out=tile)
            self._model.times_curve(tile, by_cell.take(self._cell[rows], axis=0, out=spare, mode="clip"))
            fitted += np.dot(weighted[rows].T, tile)  # Unlike @, dot frees the interpreter's lock.
        return factors @ self._unshifted - fitted.T


class Linear(GLM):
    quadratic = True

    def __init__(self, y: Floats) -> None:
        super().__init__(y)
        self.unit = float(np.abs(y).max()) or 1.0

    def null(self, offset: Floats, weights: Floats) -> float:
        return float(np.average(self.y - offset, weights=weights))

    def value(self, eta: Floats, weights: Floats) -> float:
        return float(-weights @ (self.y - eta) ** 2 / 2)

    def terms(self, eta: Floats, expected: bool) -> tuple[Floats, Floats]:
        return self.y - eta, np.ones(eta.shape)


class Logistic(_LogOrLogit):
    def null(self, offset: Floats, weights: Floats) -> float:
        share = np.clip(np.average(self.y, weights=weights), 1e-9, 1 - 1e-9)
        return float(np.log(share / (1 - share)) - np.average(offset, weights=weights))

    def value(self, eta: Floats, weights: Floats) -> float:
        return float(weights @ (self.y * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))))

    def terms(self, eta: Floats, expected: bool) -> tuple[Floats, Floats]:
        odds = np.exp(np.minimum(eta, 300))
        against = 1 / (1 + odds)
        chance = odds * against
        return self.y - chance, chance * against

    def tilt(self, eta: Floats) -> Floats:
        return np.tanh(eta / 2)

    def parts(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The curve is the rarer outcome's chance, which rounding harms least."""
        direction = np.where(eta > 0, 1.0, -1.0)
        return (1 + direction) / 2, -direction, direction

    @staticmethod
    def times_curve(exponentials: Floats, factors: Floats) -> None:
        exponentials += 1
        np.divide(factors, exponentials, out=exponentials)


class Poisson(_LogOrLogit):
    def null(self, offset: Floats, weights: Floats) -> float:
        top = offset.max()
        return float(np.log(max(weights @ self.y, 1e-300) / (weights @ np.exp(offset - top))) - top)

    def value(self, eta: Floats, weights: Floats) -> float:
        return float(weights @ (self.y * eta - np.exp(np.minimum(eta, 300))))

    def terms(self, eta: Floats, expected: bool) -> tuple[Floats, Floats]:
        mean = np.exp(np.minimum(eta, 300))
        return self.y - mean, mean

    def tilt(self, eta: Floats) -> Floats:
        return np.full(len(eta), -1.0)

    def parts(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        return np.zeros(len(eta)), np.ones(len(eta)), np.ones(len(eta))

    @staticmethod
    def times_curve(exponentials: Floats, factors: Floats) -> None:
        exponentials *= factors


class QuasiLikelihood(GLM):
    """Any statsmodels family and link. The mean must stay within `bounds`."""

    self_concordant = False

    def __init__(self, y: Floats, family: Any, bounds: tuple[float, float]) -> None:
        super().__init__(y)
        self._family, self._bounds = family, bounds
        with np.errstate(all="ignore"):
            spread = np.abs(family.link((y + y.mean()) / 2))
        self.unit = float(np.mean(spread[np.isfinite(spread)])) or 1.0

    @np.errstate(all="ignore")
    def at_edge(self, eta: Floats) -> bool:
        nearby = self._family.link.inverse(np.append(eta - _EDGE * self.unit, eta + _EDGE * self.unit))
        return bool((nearby < self._bounds[0]).any() or (nearby > self._bounds[1]).any())

    def null(self, offset: Floats, weights: Floats) -> float:
        return float(
            self._family.link(np.average(self.y, weights=weights)) - np.average(offset, weights=weights)
        )

    def value(self, eta: Floats, weights: Floats) -> float:
        mean = self._family.link.inverse(eta)
        outside = ~((mean >= self._bounds[0]) & (mean <= self._bounds[1]))
        if outside[weights != 0].any():
            return -np.inf
        mean = np.where(outside, self.y.mean(), mean)
        return float(-self._family.deviance(self.y, mean, var_weights=weights) / 2)

    def terms(self, eta: Floats, expected: bool) -> tuple[Floats, Floats]:
        gradient, fisher = self._fisher_terms(eta)
        if expected:
            return gradient, fisher
        step = 1e-5 * np.maximum(np.abs(eta), 1e-2 * self.unit)
        below, above = (self._fisher_terms(eta + change)[0] for change in (-step, step))
        return gradient, (below - above) / (2 * step)

    def _fisher_terms(self, eta: Floats) -> tuple[Floats, Floats]:
        link = self._family.link
        mean, slope = link.inverse(eta), link.inverse_deriv(eta)
        per_variance = slope / self._family.variance(mean)
        return (self.y - mean) * per_variance, slope * per_variance
