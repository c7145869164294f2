"""Restricted cubic splines, in Harrell's parameterisation, and their expectations under a normal law."""

import numpy as np

from surveyrc.arrays import Floats

_ROOT_TWO_PI = np.sqrt(2 * np.pi)
KNOT_QUANTILES = {
    3: (0.1, 0.5, 0.9),
    4: (0.05, 0.35, 0.65, 0.95),
    5: (0.05, 0.275, 0.5, 0.725, 0.95),
    6: (0.05, 0.23, 0.41, 0.59, 0.77, 0.95),
    7: (0.025, 0.1833, 0.3417, 0.5, 0.6583, 0.8167, 0.975),
}


def spline_basis(mean: Floats, knots: Floats, spread: Floats | None = None) -> Floats:
    """The exposure and its non-linear terms. With `spread`, their expectations about `mean`."""
    above = mean - knots[:, None]
    if spread is None:
        cubes = np.maximum(above, 0)
        cubes *= cubes * cubes
    else:
        from scipy.special import ndtr

        sd = np.maximum(spread, 1e-12 * np.ptp(knots))
        z, squares = above / sd, above**2
        density = np.exp(z * z * -0.5)
        cubes = above * (squares + 3 * sd**2) * ndtr(z) + (squares + 2 * sd**2) * density * (
            sd / _ROOT_TWO_PI
        )
    inner, before_last, last = knots[:-2, None], knots[-2], knots[-1]
    tail = cubes[-2] * (last - inner) - cubes[-1] * (before_last - inner)
    return np.vstack([mean, (cubes[:-2] - tail / (last - before_last)) / (last - knots[0]) ** 2]).T


def quantiles(
    values: Floats, weights: Floats | None, shares: tuple[float, ...], spread: float = 0.0
) -> Floats:
    """Weighted quantiles of the values plus normal noise."""
    if not spread:
        return np.asarray(np.quantile(values, shares, weights=weights, method="inverted_cdf"))
    from scipy.special import ndtr

    mass, edges = np.histogram(values, 1000, weights=weights)
    centres = (edges[1:] + edges[:-1]) / 2
    low, high = (np.full(len(shares), bound) for bound in (edges[0] - 5 * spread, edges[-1] + 5 * spread))
    for _ in range(45):
        middle = (low + high) / 2
        below = ndtr((middle[:, None] - centres) / spread) @ mass < np.multiply(shares, mass.sum())
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
