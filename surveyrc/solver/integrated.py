"""Maximises a likelihood that is integrated over the true exposure, by quadrature.

With nodes X_ik and probabilities p_ik for row i's exposure given what was measured, the pseudo-likelihood is

    sum_i w_i log sum_k p_ik f(Y_i | X_ik, Z_i; b)

(Carroll, Ruppert, Stefanski and Crainiceanu 2006, chapter 8). A row's score is the mean of the outcome
model's over the nodes, weighted by their probabilities given Y_i too (Louis 1982).

For Cox's model f is a Poisson count's, with mean H_i exp(eta_ik), where H_i is the baseline hazard that the
row lived through. Its jumps are Breslow's or Efron's with each row's mean risk R_i, given its outcome, in
place of exp(eta_i). That is the non-parametric maximum of a frailty model (Nielsen et al. 1992).
"""

from dataclasses import dataclass
from itertools import chain
from typing import Protocol

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.caching import cached_property

_MOST_NEWTON_STEPS = 60
_MOST_QUICK_STEPS = 15
_LONGEST_STEP = 1.0  # in the linear predictor's root mean square
_REMEMBERED_STEPS = 5


class Baseline(Protocol):
    """A Cox model's baseline hazard, as a function of the rows' weighted risks."""

    def cumulative(self, weights: Floats, risks: Floats) -> Floats:
        """Each row's H. The arrays may have a column for each replicate."""

    def profile(
        self, weights: Floats, risks: Floats, slopes: Floats, spreads: Floats
    ) -> tuple[Floats, Floats]:
        """-dH/db when the baseline follows b, and what each row's own event takes off its score.

        `slopes` are dR/db, and `spreads` -dR/dH.
        """


@dataclass(frozen=True, eq=False)
class Nodes:
    """Each basis function's mean in each row, and its deviation at each node (the second axis).

    What is the same in every row may have a last axis of length 1.
    """

    means: Floats
    deviations: Floats
    log_probabilities: Floats

    @property
    def size(self) -> int:
        return self.means.size * len(self.log_probabilities)


@dataclass(frozen=True, eq=False)
class Point:
    """Coefficients, and for Cox's model each row's log R."""

    coefficients: Floats
    log_risks: Floats


@dataclass(frozen=True, eq=False)
class IntegratedModel:
    """Column c of row i's matrix at node k is `base[i, c]` times basis function `parts[c]`, or 1 for -1.

    `y` is the 0/1 outcome or event. Without a `baseline`, the model is logistic.
    """

    base: Floats
    parts: Ints
    y: Floats
    offset: Floats
    baseline: Baseline | None

    def predictors(self, nodes: Nodes, coefficients: Floats) -> Floats:
        """eta at each node (first axis) of each row."""
        slopes = (coefficients * (self.parts == np.arange(-1, len(nodes.means))[:, None])) @ self.base.T
        eta = nodes.deviations[0] * slopes[1]
        for deviations, slope in zip(nodes.deviations[1:], slopes[2:], strict=True):
            eta += deviations * slope
        eta += slopes[0] + self.offset + np.sum(nodes.means * slopes[1:], axis=0)
        return np.asarray(eta)

    def posterior(self, nodes: Nodes, weights: Floats, point: Point) -> "Posterior":
        hazard = self.baseline.cumulative(weights, np.exp(point.log_risks)) if self.baseline else None
        return Posterior(self, nodes, self.predictors(nodes, point.coefficients), hazard)


class Posterior:
    """Each row's nodes given its outcome. `residuals` are the outcome model's dlog f / deta there."""

    def __init__(self, model: IntegratedModel, nodes: Nodes, eta: Floats, hazard: Floats | None) -> None:
        self._model, self._nodes, self._hazard = model, nodes, hazard
        if hazard is None:
            sign = 2 * model.y - 1
            eta *= -sign
            chance = np.reciprocal(np.exp(eta, out=eta) + 1)  # of the outcome that the row had
            self._shares, self._residuals = chance * np.exp(nodes.log_probabilities), sign * (1 - chance)
        else:
            self._risks = np.exp(eta)
            self._residuals = model.y - hazard * self._risks
            eta *= model.y
            eta += self._residuals
            eta += nodes.log_probabilities
            self._shares = np.exp(np.subtract(eta, eta.max(axis=0), out=eta), out=eta)
        self._shares /= np.maximum(self._shares.sum(axis=0), 1e-300)

    @cached_property
    def risks(self) -> Floats:
        """R. A logistic model has none."""
        return np.zeros(0) if self._hazard is None else np.einsum("ki,ki->i", self._shares, self._risks)

    def total(self, weights: Floats) -> Floats:
        """The weighted sum of `scores`."""
        sums = (self._moments(self._residuals) * weights) @ self._model.base
        return np.asarray(sums[self._model.parts + 1, np.arange(sums.shape[1])])

    @cached_property
    def scores(self) -> Floats:
        return self._times_matrix(self._residuals)

    def information(self, weights: Floats) -> Floats:
        """Minus the derivative of `total` in b, at a fixed baseline."""
        model, residuals = self._model, self._residuals
        curvature = (
            np.abs(residuals) * (1 - np.abs(residuals)) if self._hazard is None else model.y - residuals
        )
        information, bend = (self.scores.T * weights) @ self.scores, curvature - residuals**2
        by_function = map(np.add, self._nodes.means, self._nodes.deviations)
        for part, values in enumerate(chain([1.0], by_function), -1):
            own = model.parts == part
            information[own] += (model.base[:, own].T * weights) @ self._times_matrix(bend * values)
        return np.asarray(information)

    def risk_derivatives(self) -> tuple[Floats, Floats]:
        """dR/db, and -dR/dH."""
        apart = self._risks - self.risks
        slopes = self._times_matrix(self._risks + apart * self._residuals)
        return slopes, np.einsum("ki,ki->i", self._shares, apart**2)

    def _moments(self, by_node: Floats) -> Floats:
        weighted = self._shares * by_node
        total, nodes = weighted.sum(axis=0), self._nodes
        return np.vstack([total, total * nodes.means + np.einsum("ki,aki->ai", weighted, nodes.deviations)])

    def _times_matrix(self, by_node: Floats) -> Floats:
        return np.asarray(self._moments(by_node)[self._model.parts + 1].T * self._model.base)


class Linearised:
    """The equations near a point, with the baseline profiled out, along some `directions` of b.

    Attributes:
        inverse: Of the information. NaN unless that is positive definite.
        scores: Each row's weighted term, with its effect through the baseline.
        through_baseline: The score's derivative in each row's weight times its log R.
        risk_slopes: dlog R/db when the baseline follows b.
    """

    def __init__(self, model: IntegratedModel, at: Posterior, weights: Floats, directions: Floats) -> None:
        information, self.scores = at.information(weights), at.scores * weights[:, None]
        self.through_baseline = self.risk_slopes = np.zeros((0, len(information)))
        if model.baseline:
            slopes, spreads = at.risk_derivatives()
            drops, own_event = model.baseline.profile(weights, at.risks, slopes, spreads)
            information -= (drops.T * weights) @ slopes
            self.through_baseline = drops * at.risks[:, None]
            self.risk_slopes = (slopes + spreads[:, None] * drops) / np.maximum(at.risks, 1e-300)[:, None]
            self.scores += (self.through_baseline - own_event) * weights[:, None]
        square = directions.T @ (information + information.T) @ directions / 2
        definite = np.isfinite(square).all() and np.linalg.eigvalsh(square)[0] > 0
        self.inverse = (
            directions @ np.linalg.solve(square, directions.T) if definite else information * np.nan
        )

    def score(self, at: Posterior, weights: Floats, log_risks: Floats) -> Floats:
        """What the score would be once the baseline had caught up with the posterior's risks."""
        lag = np.log(np.maximum(at.risks, 1e-300)) - log_risks
        return at.total(weights) + (weights[: len(lag)] * lag) @ self.through_baseline

    def step(self, at: Posterior, weights: Floats, point: Point, longest: Floats) -> Point:
        """Newton's. `longest` is a matrix whose product with the step may have a norm of at most 1."""
        change = self.inverse @ self.score(at, weights, point.log_risks)
        change /= max(1.0, float(np.linalg.norm(longest @ change)))
        return Point(
            point.coefficients + change, np.log(np.maximum(at.risks, 1e-300)) + self.risk_slopes @ change
        )


@np.errstate(all="ignore")
def maximise_integrated(
    model: IntegratedModel,
    nodes: Nodes,
    weights: Floats,
    start: Point,
    directions: Floats,
    tolerance: float,
    guide: Linearised | None = None,
) -> Point | None:
    """None if there is no maximum. `directions` are orthonormal in the linear predictor.

    Without a `guide` it takes Newton's steps. With one it keeps that one's derivatives, and Anderson's
    acceleration (Walker and Ni 2011) makes up for them. It stops once a step is within `tolerance`.
    """
    point, size, width = start, np.linalg.pinv(directions), len(start.coefficients)
    shares = np.sqrt(np.abs(weights[: len(start.log_risks)]))
    images: list[Floats] = []
    steps: list[Floats] = []
    local, length = guide, np.inf
    for _ in range(_MOST_NEWTON_STEPS if guide is None else _MOST_QUICK_STEPS):
        at = model.posterior(nodes, weights, point)
        if local is None or (guide is None and length > 1e-2):
            local, images, steps = Linearised(model, at, weights, directions), [], []
        image = local.step(at, weights, point, size / _LONGEST_STEP)
        change = image.coefficients - point.coefficients
        lag = image.log_risks - point.log_risks - local.risk_slopes @ change
        steps = [*steps[-_REMEMBERED_STEPS:], np.append(size @ change, shares * lag)]
        images = [*images[-_REMEMBERED_STEPS:], np.append(image.coefficients, image.log_risks)]
        if not np.isfinite(length := float(np.linalg.norm(steps[-1]))):
            return None
        mixed = images[-1]
        if len(steps) > 1:
            gaps = np.diff(steps, axis=0)
            mixed = mixed - np.linalg.lstsq(gaps @ gaps.T, gaps @ steps[-1], rcond=1e-13)[0] @ np.diff(
                images, axis=0
            )
        point = Point(mixed[:width], mixed[width:])
        if length < tolerance:
            return point
    return None
