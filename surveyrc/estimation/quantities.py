"""Everything that a fit reports, as a function of the coefficients and the calibration parameters."""

from dataclasses import dataclass

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.caching import cached_property
from surveyrc.calibration.mediation import Mediation
from surveyrc.estimation.stage import Stage

MEDIATION = ("direct", "indirect", "total")
_IMAGINARY_STEP = 1e-30


@dataclass(frozen=True)
class Layout:
    """The order of a vector of quantities: terms, mediation effects, then what Fieller's intervals need.

    An exposure's effect is a ratio, over the strength D of the calibration (1 at the estimate). Each entry of
    `ratios` holds the positions of an effect, of D (effect - estimate), and of its D.
    """

    terms: tuple[str, ...]
    mediated: bool = False
    ratios: tuple[tuple[int, int, int], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.terms + (MEDIATION if self.mediated else ())

    @property
    def size(self) -> int:
        return 1 + max([len(self.names) - 1, *(max(ratio) for ratio in self.ratios)])


@dataclass(frozen=True, eq=False)
class Quantities:
    """Arguments may have any leading axes. `params` ends with the mediation's, if there is one."""

    stage: Stage
    mediation: Mediation | None
    fitted_params: Floats

    @cached_property
    def layout(self) -> Layout:
        terms, own = self.stage.names, self.stage.exposure_columns.tolist()
        effects = [*own, *range(len(terms), len(terms) + 3)] if self.mediation else own
        start = len(terms) + (3 if self.mediation else 0)
        ratios = tuple(
            (effect, start + index, start + len(effects) + index) for index, effect in enumerate(effects)
        )
        return Layout(terms, self.mediation is not None, ratios)

    @cached_property
    def estimate(self) -> Floats:
        return self(self.stage.solution.params, self.fitted_params)

    def __call__(self, coefficients: Floats, params: Floats) -> Floats:
        coefficients = self.stage.checked(coefficients)
        if not self.layout.ratios:
            return coefficients
        with np.errstate(all="ignore"):
            values = np.concatenate([coefficients, self._derived(coefficients, params)], axis=-1)
        failed = ~np.isfinite(values[..., coefficients.shape[-1] :]).all(axis=-1, keepdims=True)
        return np.where(failed, np.nan, values)

    def slopes(self, coefficients: Floats, params: Floats, which: Ints) -> tuple[Floats, Floats]:
        """The quantities' derivatives in the coefficients, and in some of the parameters, by complex step."""
        width, size, leading = coefficients.shape[-1], self.layout.size, coefficients.shape[:-1]
        by_coefficient = np.tile(np.eye(size, width), (*leading, 1, 1))
        by_param = np.zeros((*leading, size, len(which)))
        if not self.layout.ratios:
            return by_coefficient, by_param
        coefficients = np.nan_to_num(coefficients)
        used = [*self.stage.exposure_columns, *([self.mediation.column] if self.mediation else [])]
        with np.errstate(all="ignore"):
            for index in used:
                nudged = coefficients + 1j * _IMAGINARY_STEP * (np.arange(width) == index)
                by_coefficient[..., width:, index] = self._derived(nudged, params).imag / _IMAGINARY_STEP
            nudged = params[..., None, :] + 1j * _IMAGINARY_STEP * np.eye(params.shape[-1])[which]
            changes = self._derived(coefficients[..., None, :], nudged).imag / _IMAGINARY_STEP
        by_param[..., width:, :] = np.swapaxes(changes, -1, -2)
        return by_coefficient, by_param

    def _derived(self, coefficients: Floats, params: Floats) -> Floats:
        # Each column has its own strength. Their determinant would add up the uncertainty of them all.
        mixing = self.stage.mixing(params)
        strengths = [mixing[..., column, index] for index, column in enumerate(self.stage.exposure_columns)]
        if self.mediation:
            # The indirect and total effects also divide by the reference's reliability.
            fitted = self.mediation.reliability(self._own(self.fitted_params))
            mediated = strengths[0] * self.mediation.reliability(self._own(params)) / fitted
            strengths += [strengths[0], mediated, mediated]
        effects = self._effects(coefficients, params)
        numerators = [d * (e - at) for d, e, at in zip(strengths, effects, self._fitted_effects, strict=True)]
        shown = effects[-3:] if self.mediation else []
        return np.stack(np.broadcast_arrays(*shown, *numerators, *strengths), axis=-1)

    @cached_property
    def _fitted_effects(self) -> list[Floats]:
        return self._effects(self.stage.solution.params, self.fitted_params)

    def _effects(self, coefficients: Floats, params: Floats) -> list[Floats]:
        effects = [coefficients[..., index] for index in self.stage.exposure_columns]
        if self.mediation is None:
            return effects
        indirect = coefficients[..., self.mediation.column] * self.mediation.slope(self._own(params))
        return [*effects, effects[0], indirect, effects[0] + indirect]

    def _own(self, params: Floats) -> Floats:
        return params[..., len(self.stage.matrix.estimate) :]
