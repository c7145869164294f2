"""Fits one model under many replicates at once.

The score, information and third derivatives at the full-sample fit, summed by cell (usually the PSU), give
each replicate a second-order start. Quasi-Newton steps on the true score finish it, mostly in one or two
passes over the data. A replicate that moves far or settles slowly is left to damped Newton.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from surveyrc.arrays import Floats, GroupSum, Ints, Mask, pair_products, symmetric, times
from surveyrc.linear_algebra import CrossProducts, add_runs, cell_runs, inverses
from surveyrc.parallel import blocks
from surveyrc.solver.likelihood import Likelihood

MOST_PASSES = 20
FARTHEST_SHIFT = 3.0
LEAST_CURVATURE = 1e-3
_LONGEST_ROWS = 300
_SAMPLED_ROWS = 100
_ROWS_AT_ONCE = 2048
_WIDEST_FOR_THIRD_ORDER = 50


@dataclass(frozen=True, eq=False)
class Constraints:
    """For each replicate, the shifts that it may take: its origin plus any mix of its orthonormal axes.

    `back` turns a shift into that replicate's own coefficients.
    """

    origins: Floats
    axes: Floats
    back: Floats

    def inverses(self, information: Floats) -> tuple[Floats, Mask]:
        across = self.axes.transpose(0, 2, 1)
        inverse, singular = inverses(across @ information @ self.axes, LEAST_CURVATURE)
        return self.axes @ inverse @ across, singular


class BatchSolver:
    """Finds each replicate's shift from the full-sample coefficients of `basis`.

    The information of `basis` at the full-sample fit is the identity, and `back` turns a shift into the
    model's own coefficients. `tolerance` is in the standard errors of those.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        eta: Floats,
        weights: Floats,
        basis: Floats,
        back: Floats,
        cell: Ints,
        tolerance: float,
    ) -> None:
        self._back, self._tolerance = back, tolerance
        local = likelihood.expansion(eta, weights, basis)
        self._exact, self._scores = local.exact, GroupSum(cell)(local.scores)
        self._information = CrossProducts(local.centred, local.curvature, cell)
        everyone = np.ones((1, len(self._scores)))
        self._left_out = np.eye(basis.shape[1]) - self._information(everyone)[0]
        self._true_scores = self._third = None
        if likelihood.quadratic:
            return
        if local.skew is not None and basis.shape[1] <= _WIDEST_FOR_THIRD_ORDER:
            self._third = _third_derivatives(local.centred, local.skew, cell)
        self._predictor_change = PredictorChange(local.centred, local.curvature != 0, likelihood.unit)
        self._least_error = 1e-3 * np.sqrt(
            np.sum(back @ (local.scores.T @ local.scores) * back, axis=1).clip(0)
        )
        del local  # At 500,000 rows, it and the next would together set the peak of memory.
        self._true_scores = likelihood.shifted_scores(eta, weights, basis, cell)

    @np.errstate(all="ignore")
    def solve(self, factors: Floats, constraints: Constraints | None = None) -> tuple[Floats, Mask]:
        """The shifts, each under its own constraints if there are any, and the replicates left unsettled."""
        invert = partial(inverses, least=LEAST_CURVATURE) if constraints is None else constraints.inverses
        score = factors @ self._scores
        information = self._left_out + self._information(factors)
        inverse, unsettled = invert(information)
        shifts = times(inverse, score)
        if constraints is not None:
            shifts += constraints.origins - times(inverse, times(information, constraints.origins))
        if self._true_scores is None:
            return shifts, unsettled
        errors = np.maximum(np.sqrt(np.mean((score @ self._back.T) ** 2, axis=0)), self._least_error)
        # Under constraints the full sample has a score too, which is no part of the replicates' spread.
        allowed = (
            self._tolerance * float(np.linalg.norm(score - self._scores.sum(axis=0))) / len(score) ** 0.5 / 2
        )
        mended = np.zeros(len(factors), dtype=bool)
        if self._third is not None:
            change = self._information_change(self._third, factors, shifts)
            bent = self._predictor_change(shifts) < 1.5
            shifts = shifts - bent[:, None] * times(inverse, times(change, shifts)) / 2
            better, poor = invert(information + change)
            bent &= ~poor
            inverse[bent] = better[bent]
            # The whole sample's third derivatives help, but are not each replicate's own.
            mended = bent & (len(self._third) == len(self._scores))
        active = np.flatnonzero(~unsettled)
        step = earlier_score = None
        for _ in range(MOST_PASSES):
            if not len(active):
                break
            score = self._true_scores(
                factors if len(active) == len(factors) else factors[active], shifts[active], allowed
            )
            if step is not None and earlier_score is not None:
                inverse[active] = _bfgs(inverse[active], step, earlier_score - score)
            step = times(inverse[active], score)
            shifts[active] += step
            change_in_eta = self._predictor_change(shifts[active])
            # What is left after a step is the step times the relative error of the information used.
            slack = np.maximum(np.expm1(change_in_eta) - change_in_eta * mended[active], 0.05)
            slack += 0.0 if self._exact else 2.0
            moved = step @ self._back.T if constraints is None else times(constraints.back[active], step)
            left = slack * np.max(np.abs(moved) / errors, axis=1)
            astray = ~(change_in_eta < FARTHEST_SHIFT)
            unsettled[active[astray]] = True
            going = ~astray & ~(left <= self._tolerance)
            active, step, earlier_score = active[going], step[going], score[going]
        unsettled[active] = True
        return shifts, unsettled

    @staticmethod
    def _information_change(third: NDArray[np.float32], factors: Floats, shifts: Floats) -> Floats:
        width = shifts.shape[1]
        if len(third) == 1:
            return symmetric(shifts @ third[0], width)
        own = (factors.astype(third.dtype) @ third.reshape(len(third), -1)).reshape(len(factors), width, -1)
        return symmetric((shifts[:, None, :].astype(third.dtype) @ own)[:, 0], width)


class PredictorChange:
    """How far each shift moves any row's linear predictor: roughly, but never missing one that is too far.

    It watches the longest rows, which are those of rare levels and outlying covariates, and a thinning sample
    of the others. A shift moves no row by more than the product of their lengths.
    """

    def __init__(self, x: Floats, counted: Mask, unit: float) -> None:
        lengths = np.sqrt(np.einsum("ij,ij->i", x, x)) * counted
        order = np.argsort(-lengths)[: np.count_nonzero(counted)]
        longest, others = order[:_LONGEST_ROWS], order[_LONGEST_ROWS:]
        sampled = order[np.geomspace(len(longest), len(order), _SAMPLED_ROWS).astype(np.intp) - 1]
        self._watched = x[np.append(longest, sampled)] / unit
        self._x, self._unit, self._others, self._lengths = x, unit, others, lengths[others] / unit

    def __call__(self, shifts: Floats) -> Floats:
        change_in_eta = np.abs(shifts @ self._watched.T).max(axis=1)
        sizes = np.linalg.norm(shifts, axis=1) * (change_in_eta < FARTHEST_SHIFT)
        doubtful = np.flatnonzero(sizes * self._lengths[:1].sum() >= FARTHEST_SHIFT)
        if len(doubtful):
            rows = self._others[self._lengths * sizes[doubtful].max() >= FARTHEST_SHIFT]
            for some in blocks(len(rows), _ROWS_AT_ONCE):
                moves = np.abs(shifts[doubtful] @ self._x[rows[some]].T).max(axis=1) / self._unit
                change_in_eta[doubtful] = np.maximum(change_in_eta[doubtful], moves)
        return np.asarray(change_in_eta)


def _third_derivatives(x: Floats, skew: Floats, cell: Ints) -> NDArray[np.float32]:
    """By cell where using them costs less than a pass over the rows, else for the whole sample.

    They only guide the steps, so single precision is enough.
    """
    width, cells = x.shape[1], int(cell.max()) + 1
    pairs = width * (width + 1) // 2
    if cells * pairs > 4 * len(x) or cells > len(x) / 8 or cells * pairs * width > 5_000_000:
        cell, cells = np.zeros_like(cell), 1
    third, single = np.zeros((cells, width, pairs), np.float32), np.ascontiguousarray(x, np.float32)
    for owners, rows, real in cell_runs(cell, max(64, 300_000 // pairs)):
        some = single[rows]
        left = some.transpose(0, 2, 1) * (skew[rows] * real).astype(np.float32)[:, None]
        add_runs(third, owners, left @ pair_products(some.reshape(-1, width)).reshape(*rows.shape, pairs))
    return third


def _bfgs(inverse: Floats, step: Floats, score_drop: Floats) -> Floats:
    """Makes each inverse information agree with what the last step did to the score."""
    curvature = np.sum(step * score_drop, axis=1)
    scaled = step / np.where(curvature > 0, curvature, np.inf)[:, None]
    mixer = np.eye(step.shape[1]) - scaled[:, :, None] * score_drop[:, None, :]
    return mixer @ inverse @ mixer.transpose(0, 2, 1) + scaled[:, :, None] * step[:, None, :]
