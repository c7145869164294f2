"""What the models of repeated measurements share: a weighted likelihood, its influence and its refits."""

import hashlib
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ParamSpec, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import block_diag

from surveyrc.arrays import Floats, GroupSum, Ints, Mask, read_only, symmetric
from surveyrc.caching import cached_property
from surveyrc.calibration.equations import EstimatingEquations, Refitter
from surveyrc.calibration.usual_intake.quasi_newton import Objective, maximise
from surveyrc.calibration.usual_intake.terms import Terms
from surveyrc.errors import EstimationError
from surveyrc.parallel import side_by_side

NO_VARIANCE = 1e-7  # as a share of the error variance, or of what a correlation leaves unexplained
_DIFFERENCE = 1e-4

Arguments = ParamSpec("Arguments")
Model = TypeVar("Model", bound="MixedModel")
_in_use: "WeakValueDictionary[bytes, MixedModel]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Contributions:
    """Each person's log-likelihood and its derivatives. People are the last axis.

    Attributes:
        by_predictor: For each equation, in each occasion's linear predictor.
        by_rest: In the powers, and the covariances' upper triangles.
    """

    log_likelihood: Floats
    by_predictor: Sequence[Floats]
    by_rest: Floats


class MixedModel(EstimatingEquations, ABC):
    """Solves sum_i w_i dl_i/dparams = 0, where l_i is person i's integrated log-likelihood.

    The parameters are each equation's coefficients, the estimated powers, and each covariance matrix's upper
    triangle. The solver works on a `point`, which has orthonormal coordinates and Cholesky factors instead,
    so that a variance of zero or a correlation of one is an ordinary maximum.

    Args:
        repeated: Masks of people, each of which must keep some weight for the variances to be determined.
    """

    _precision = 1e-5  # in standard errors, before a last step

    def __init__(
        self,
        what: str,
        rows: Ints,
        weights: Floats,
        levels: Mapping[str, Floats],
        terms: Sequence[Terms],
        powers: int,
        orders: Sequence[int],
        repeated: Sequence[Mask],
    ) -> None:
        self.what, self.rows, self.levels = what, rows, levels
        self._weights, self._terms, self._orders = weights / weights.sum(), terms, orders
        self._repeated = repeated
        self._back: Floats = block_diag(*(own.back for own in terms), np.eye(powers))
        self._stops = np.cumsum([own.size for own in terms])
        self.informative = min([len(rows), *(int(own.sum()) for own in repeated)])
        self.df = max(1, min(len(rows) - terms[0].size, self.informative - 1))
        self._tolerance = self._precision**2 / len(rows)
        self._point, self._inverse = self._fit()
        self.estimate: Floats = self._params(self._point[None])[0]
        self._refits: dict[bytes, tuple[Floats, Mask]] = {}

    @abstractmethod
    def _start(self) -> Floats:
        """A point."""

    @abstractmethod
    def _contributions(self, point: Floats) -> Contributions: ...

    @abstractmethod
    def _failure(self, point: Floats) -> str:
        """The likely cause and the way out, where the solver got no further than this."""

    def _shortcut(self, point: Floats, cell: Ints) -> Callable[[Floats], Objective] | None:
        """From rows of cell factors to a quicker objective, which may be NaN far from the point."""
        return None

    def refitter(self, group: Ints) -> Refitter:
        present, cell = np.unique(group, return_inverse=True)
        shortcut, grouping = self._shortcut(self._point, cell), _digest(cell)
        rank_tests = [own.rank_test(cell) for own in self._terms]
        needed = GroupSum(cell, weights=self._weights)(np.column_stack([cell >= 0, *self._repeated]) * 1.0)

        def refit(factors: Floats) -> tuple[Floats, Mask]:
            factors = factors[:, present]
            if (key := _digest(grouping, factors)) not in self._refits:
                points, lost = solved(factors)
                self._refits[key] = read_only(self._params(points)), read_only(lost)
            return self._refits[key]

        def solved(factors: Floats) -> tuple[Floats, Mask]:
            totals = factors @ needed
            pending = np.flatnonzero((totals > 0).all(axis=1))
            factors = factors / np.where(totals[:, :1] > 0, totals[:, :1], 1)
            points = np.full((len(factors), len(self._point)), np.nan)
            for build in filter(None, [shortcut, lambda own: self._objective(own, cell)]):
                if len(pending):
                    objective = build(factors[pending])
                    found, done = maximise(
                        objective, self._point, self._inverse, len(pending), self._tolerance
                    )
                    points[pending[done]], pending = found[done], pending[~done]
            lost = np.any([np.isnan(points[:, 0]), *(test(factors) for test in rank_tests)], axis=0)
            return points, lost

        return refit

    @cached_property
    def influence(self) -> Floats:  # type: ignore[override]
        slopes = block_diag(self._back.T, self._covariance_slopes(self._point[None])[0])
        return np.asarray((self._scores(self._point) * self._weights[:, None]) @ (self._inverse @ slopes))

    @np.errstate(all="ignore")
    def _fit(self) -> tuple[Floats, Floats]:
        """The maximum, and the inverse of the information there."""
        everyone, ones = np.zeros(len(self.rows), np.intp), np.ones((1, 1))
        objective, point = self._objective(ones, everyone), self._start()
        try:
            scores = self._scores(point)
            outer = (scores.T * self._weights) @ scores
            # The ridge keeps the first steps short along what only a few people inform.
            rough = np.linalg.inv(outer + 1e-3 * np.diag(np.diag(outer)))
            (point,), (converged,) = maximise(objective, point, rough, 1, self._tolerance)
            if converged:
                shortcut = self._shortcut(point, everyone)
                objective = objective if shortcut is None else shortcut(ones)
                axes = np.linalg.cholesky(rough).T
                around = point + _DIFFERENCE * np.vstack([axes, -axes])
                ahead, behind = np.split(objective(around, np.zeros(len(around), np.intp))[1] @ axes.T, 2)
                information = (behind - ahead + (behind - ahead).T) / (4 * _DIFFERENCE)
                if np.linalg.eigvalsh(information)[0] > 1e-8:
                    inverse = axes.T @ np.linalg.solve(information, axes)
                    return point + inverse @ objective(point[None], everyone[:1])[1][0], inverse
        except np.linalg.LinAlgError:
            pass
        raise EstimationError(f"The likelihood of {self.what} has no clear maximum. {self._failure(point)}")

    def _objective(self, factors: Floats, cell: Ints) -> Objective:
        def objective(points: Floats, which: Ints) -> tuple[Floats, Floats]:
            values, gradients = np.empty(len(points)), np.empty(points.shape)

            def evaluate(index: int) -> None:
                weights, found = (
                    self._weights * factors[which[index], cell],
                    self._contributions(points[index]),
                )
                pairs = zip(self._terms, found.by_predictor, strict=True)
                values[index] = found.log_likelihood @ weights
                gradients[index] = np.concatenate(
                    [*(terms.total(slopes * weights) for terms, slopes in pairs), found.by_rest @ weights]
                )

            side_by_side(evaluate, range(len(points)))
            return values, self._by_factors(points, gradients)

        return objective

    def _scores(self, point: Floats) -> Floats:
        found = self._contributions(point)
        pairs = zip(self._terms, found.by_predictor, strict=True)
        scores = np.hstack([*(terms.by_person(slopes) for terms, slopes in pairs), found.by_rest.T])
        fixed = self._back.shape[1]
        scores[:, fixed:] = scores[:, fixed:] @ self._covariance_slopes(point[None])[0].T
        return scores

    def _by_factors(self, points: Floats, gradients: Floats) -> Floats:
        """Turns derivatives in the covariances into those in their Cholesky factors."""
        fixed = self._back.shape[1]
        gradients[:, fixed:] = (self._covariance_slopes(points) @ gradients[:, fixed:, None])[..., 0]
        return gradients

    def _coordinates(self, points: Floats) -> list[Floats]:
        """Each equation's, and then the estimated powers."""
        return np.split(points[..., : self._back.shape[1]], self._stops, axis=-1)

    def _covariances(self, points: Floats) -> list[Floats]:
        roots = [np.triu(own) for own in self._matrices(points[..., self._back.shape[1] :])]
        return [root.swapaxes(-1, -2) @ root for root in roots]

    def _matrices(self, triangles: Floats) -> list[Floats]:
        stops = np.cumsum([order * (order + 1) // 2 for order in self._orders])
        return list(map(symmetric, np.split(triangles, stops[:-1], axis=-1), self._orders))

    def _params(self, points: Floats) -> Floats:
        linear = points[..., : self._back.shape[1]] @ self._back.T
        return np.concatenate([linear, *map(triangle, self._covariances(points))], axis=-1)

    def _covariance_slopes(self, points: Floats) -> Floats:
        """The triangles' (last axis) derivatives in the factors' entries."""
        return np.tensordot(points[:, self._back.shape[1] :], self._covariance_curvature, 1)

    @cached_property
    def _covariance_curvature(self) -> Floats:
        """The triangles are quadratic in the factors, so their second differences are exact and constant."""
        units = np.eye(sum(order * (order + 1) // 2 for order in self._orders))
        units = np.pad(units, ((0, 0), (self._back.shape[1], 0)))
        change = self._params(units[:, None] + units) - self._params(units[:, None] - units)
        return change[..., len(self._back) :] / 2

    def _unpacked(self, params: Floats) -> tuple[list[Floats], Floats, list[Floats]]:
        """The coefficients, estimated powers and covariances. A normal draw may need the last mended."""
        stops = np.cumsum([len(own.back) for own in self._terms])
        *coefficients, powers = np.split(params[: len(self._back)], stops)
        return coefficients, powers, [_semidefinite(m) for m in self._matrices(params[len(self._back) :])]


def shared(kind: Callable[Arguments, Model], *arguments: Arguments.args, **named: Arguments.kwargs) -> Model:
    """The model of these data, fitted only if it is not in use already, as by a ladder's other steps."""
    key = _digest(kind, arguments, named)
    if (model := _in_use.get(key)) is None:
        model = _in_use[key] = kind(*arguments, **named)
    return cast(Model, model)


def _digest(*contents: object) -> bytes:
    return hashlib.sha256(pickle.dumps(contents)).digest()


def triangle(matrices: Floats) -> Floats:
    """The upper triangles, along the last axis."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def factor(covariance: Floats) -> Floats:
    """A covariance matrix as a point holds it."""
    return triangle(np.asarray(np.linalg.cholesky(covariance).T))


def _semidefinite(covariance: Floats) -> Floats:
    spread = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    if values[0] >= 0:
        return covariance
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T * np.outer(spread, spread))
