"""One posterior draw of a linear or logistic regression with random intercepts for PSUs within strata.

    y = x'b + u_stratum + u_psu + e

The intercepts are eliminated from the cross-products level by level, so a draw takes one pass over the rows
however many PSUs there are. Their variances are moment estimates (DerSimonian and Laird 1986), and a logistic
model is the same computation on its working response (Breslow and Clayton 1993). Each coefficient has a
weak normal prior, which keeps a draw finite under collinearity or separation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
from scipy.special import expit

from surveyrc.arrays import Floats, Ints, Mask
from surveyrc.caching import cached_property
from surveyrc.errors import EstimationError
from surveyrc.parallel import blocks

_PRIOR_PRECISION = 1 / 2.5**2  # for predictors that span about one unit (Gelman et al. 2008)
_ROUNDING = 1e-5  # well above the relative error of single-precision cross-products
_ROWS_AT_ONCE = 4096
_MOST_STEPS = 30
_LONGEST_STEP = 4.0  # in log odds
_SHORT_STEP = 0.01  # the mean square of a step in log odds, whose error is of the order of its square


@dataclass(frozen=True, eq=False)
class Nesting:
    """The rows' PSUs and the PSUs' strata, each numbered from 0 in increasing order."""

    psu: Ints
    stratum: Ints

    @cached_property
    def pieces(self) -> list[tuple[slice, Ints, slice]]:
        """Runs of rows that fit the cache, each with where its PSUs start and which they are."""
        return [
            (rows, _starts(self.psu[rows]), slice(self.psu[rows.start], self.psu[rows.stop - 1] + 1))
            for rows in blocks(len(self.psu), _ROWS_AT_ONCE)
        ]

    @cached_property
    def levels(self) -> list[tuple[Ints, Ints]]:
        """Upwards from the PSUs: each group's parent, and where each parent's groups start."""
        parents = [self.stratum, np.zeros(self.stratum[-1] + 1, np.intp)]
        return [(parent, _starts(parent)) for parent in parents if len(parent) > parent[-1] + 1]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`slopes` has an entry for each predictor, which is 0 for those left out. `intercepts` are the PSUs'."""

    slopes: Floats
    intercepts: Floats

    def predict(self, x: Floats, psu: Ints) -> Floats:
        return np.asarray(self.slopes.astype(x.dtype) @ x + self.intercepts[psu])


def linear_draw(
    x: Floats, used: Ints, y: Floats, fitted: Mask, nesting: Nesting, random: np.random.Generator
) -> Coefficients:
    """`x` has a row for each predictor, and the constant first. `y` is standardised."""
    posterior = _Posterior(x, used, y, fitted.astype(float), nesting)
    posterior.solve(np.zeros(len(used)), count=int(fitted.sum()))
    for _ in range(2 * bool(nesting.levels)):
        posterior.solve(posterior.slopes, posterior.scale, int(fitted.sum()))
    return posterior.draw(random, max(int(fitted.sum()) - len(used), 2))


def logistic_draw(
    x: Floats,
    used: Ints,
    y: Mask,
    fitted: Mask,
    nesting: Nesting,
    random: np.random.Generator,
    start: Coefficients | None = None,
) -> tuple[Coefficients, Coefficients]:
    """A draw from the normal approximation, and the mode, from which the next fit may `start`."""
    if start is None:
        share = (np.count_nonzero(y & fitted) + 0.5) / (np.count_nonzero(fitted) + 1)
        start = Coefficients(
            np.eye(1, len(x))[0] * np.log(share / (1 - share)), np.zeros(len(nesting.stratum))
        )
    mode, log_odds = start, start.predict(x, nesting.psu)
    for _ in range(_MOST_STEPS):
        chance = expit(np.clip(log_odds, -25, 25))
        spread = chance * (1 - chance)
        weights = spread * fitted
        posterior = _Posterior(x, used, log_odds + (y - chance) / spread, weights, nesting)
        posterior.solve(mode.slopes[used], 1.0)
        mode = posterior.mode()
        step = mode.predict(x, nesting.psu) - log_odds
        size = weights @ step**2 / max(weights.sum(), 1e-300)
        if size < _SHORT_STEP:
            break
        log_odds = log_odds + step * min(1.0, _LONGEST_STEP / float(np.sqrt(size)))
    return posterior.draw(random), mode


class _Posterior:
    """Of weighted least squares, where a row's error has the variance `scale` over its weight."""

    def __init__(self, x: Floats, used: Ints, y: Floats, weights: Floats, nesting: Nesting) -> None:
        self._width, self._used, self._nesting = len(x), used, nesting
        size, root = len(used) + 1, np.sqrt(weights).astype(x.dtype)
        self._cross, self._sums = np.zeros((size, size)), np.zeros((size, len(nesting.stratum)))
        for rows, starts, psus in nesting.pieces:
            piece = np.empty((size, rows.stop - rows.start), x.dtype)
            piece[:-1], piece[-1] = x[used, rows], y[rows]
            piece *= root[rows]
            self._cross += piece @ piece.T
            if nesting.levels:
                piece *= root[rows]
                self._sums[:, psus] += np.add.reduceat(piece, starts, axis=1)

    def solve(self, slopes: Floats, scale: float | None = None, count: int | None = None) -> None:
        """The intercepts' variances come from the residuals of `slopes`, and are 0 without a `scale`.

        With the `count` of rows, the scale is then estimated afresh.
        """
        cross, sums = self._cross.copy(), self._sums
        self._levels: list[tuple[Floats, Floats, Ints]] = []
        for parent, starts in self._nesting.levels if scale else ():
            totals, sizes = sums[-1] - slopes @ sums[:-1], sums[0]
            ratio = _variance_ratio(totals, sizes, starts, scale or 1.0)
            kept = 1 / (1 + ratio * sizes)
            cross -= (sums * (ratio * kept)) @ sums.T
            self._levels.insert(0, (sums, ratio * kept, parent))
            sums = np.add.reduceat(sums * kept, starts, axis=1)
        self.scale = scale or 1.0
        prior = np.append(0.01, np.ones(len(slopes) - 1)) * _PRIOR_PRECISION * max(self.scale, 1e-4)
        self._root, failed = dpotrf(cross[:-1, :-1] + np.diag(prior + _ROUNDING * np.diag(self._cross)[:-1]))
        if failed:
            raise EstimationError(
                "A model that imputes missing values cannot be solved. Look for extreme values in the "
                "covariates, and remove auxiliary columns that repeat others."
            )
        self.slopes: Floats = dpotrs(self._root, cross[-1, :-1])[0]
        if count is not None:
            left = cross[-1, -1] - self.slopes @ cross[-1, :-1]
            self.scale = max(left / max(count - len(slopes), 1), 1e-12)

    def mode(self) -> Coefficients:
        return self._with_intercepts(self.slopes, 0.0, None)

    def draw(self, random: np.random.Generator, df: int | None = None) -> Coefficients:
        """With `df`, the scale is drawn too."""
        sd = np.sqrt(self.scale * (df / random.chisquare(df) if df else 1.0))
        noise = dtrtrs(self._root, random.standard_normal(len(self.slopes)))[0]
        return self._with_intercepts(self.slopes + sd * noise, sd, random)

    def _with_intercepts(self, slopes: Floats, sd: float, random: np.random.Generator | None) -> Coefficients:
        intercepts = np.zeros(1 if self._levels else len(self._nesting.stratum))
        for sums, variance, parent in self._levels:
            above = intercepts[parent]
            intercepts = above + variance * (sums[-1] - slopes @ sums[:-1] - sums[0] * above)
            if random is not None:
                intercepts += sd * np.sqrt(variance) * random.standard_normal(len(parent))
        every = np.zeros(self._width)
        every[self._used] = slopes
        return Coefficients(every, intercepts)


def _variance_ratio(totals: Floats, sizes: Floats, starts: Ints, scale: float) -> float:
    """The variance of groups' intercepts within their parents, over `scale`."""
    held = sizes > 1e-9
    squares = np.divide(totals**2, sizes, out=np.zeros(len(sizes)), where=held)
    total, size, square = np.add.reduceat([totals, sizes, sizes**2], starts, axis=1)
    whole = size > 1e-9
    excess = (squares.sum() - np.sum(total[whole] ** 2 / size[whole])) / scale - held.sum() + whole.sum()
    expected = size.sum() - np.sum(square[whole] / size[whole])
    return float(max(excess, 0.0) / expected) if expected > 1e-6 else 0.0


def _starts(groups: Ints) -> Ints:
    return np.flatnonzero(np.diff(groups, prepend=-1))
