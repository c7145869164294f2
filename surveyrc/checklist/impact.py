"""Whether a fault matters: how far mending it would move the estimates, in their standard errors."""

from dataclasses import dataclass

import numpy as np

from surveyrc.arrays import Floats
from surveyrc.caching import cached_property
from surveyrc.calibration.exposure import Exposure
from surveyrc.errors import SurveyRCError
from surveyrc.estimation.model import Model
from surveyrc.estimation.pipeline import Pipeline
from surveyrc.solver.solution import Solution

_NOTABLE = 0.5  # takes a 95% interval's coverage down to 92%
_OUTSIDE_THE_INTERVAL = 2.0


@dataclass(frozen=True)
class Move:
    """The coefficient that moves most. `size` is NaN if the mended model cannot be fitted."""

    term: str = ""
    before: float = np.nan
    after: float = np.nan
    size: float = np.nan

    @property
    def matters(self) -> bool:
        return not self.size <= _NOTABLE

    @property
    def status(self) -> str:
        return "fail" if self.size > _OUTSIDE_THE_INTERVAL else "warn"

    @property
    def statistics(self) -> dict[str, float]:
        return {} if np.isnan(self.size) else {f"mended[{self.term}]": self.after}

    def sentence(self, cause: str) -> str:
        if np.isnan(self.size):
            return ""
        return (
            f" {cause} moves the coefficient of {self.term} from {self.before:.3g} to {self.after:.3g}, by "
            f"{self.size:.1f} standard errors."
        )


class Impact:
    """Watches the exposures' coefficients, or in a model with none, all but an intercept."""

    def __init__(self, model: Model, pipeline: Pipeline) -> None:
        self._model, self._pipeline, self._solution = model, pipeline, pipeline.stage.solution
        terms = [index for index, column in enumerate(model.columns.columns) if column.term] or [0]
        self._watched = model.matrix.calibrated if model.exposures else np.array(terms)

    def sensitivity(self, exposure: Exposure) -> Floats:
        """The watched coefficients' derivative in this exposure's parameters."""
        matrix = self._model.matrix
        return self._pipeline.sensitivity[self._watched, matrix.places[matrix.exposures.index(exposure)]]

    def of_columns(self, exposure: Exposure, columns: Floats) -> Move:
        """Of other calibrated values."""
        matrix = self._model.matrix
        values = [columns if e is exposure else e.columns(e.estimate) for e in matrix.exposures]
        return self._move(self._solution.refit(matrix.filled(values)))

    def of_weights(self, factors: Floats, only: Exposure | None = None) -> Move:
        """Of multiplying the analysed rows' weights: in every stage, or `only` in one calibration."""
        model = self._model
        by_row = np.ones(len(model.design.weights))
        by_row[model.scope.rows] = factors
        params = [np.zeros(0)]
        for exposure in model.exposures:
            for part in exposure.parts:
                if (
                    not len(part.rows)
                    or part.external is not None
                    or only not in (None, exposure)
                    or (only is None and not np.isin(part.rows, model.scope.rows).all())
                ):
                    params.append(part.estimate)
                else:
                    params.append(part.refitter(np.arange(len(part.rows)))(by_row[part.rows][None])[0][0])
        mended = self._pipeline.stage.refit(np.concatenate(params), None if only else factors)
        return self._move(mended)

    def _move(self, mended: Solution | None) -> Move:
        if mended is None:
            return Move()
        changes = (mended.params - self._solution.params)[self._watched]
        sizes = np.abs(changes) / self._errors
        if np.isnan(sizes).all():
            return Move()
        most = int(np.nanargmax(sizes))
        index = self._watched[most]
        before = float(self._solution.params[index])
        return Move(
            self._model.columns.names[index], before, before + float(changes[most]), float(sizes[most])
        )

    @cached_property
    def _errors(self) -> Floats:
        try:
            variance = np.diag(self._pipeline.sandwich)
        except SurveyRCError:  # a user's model need not be smooth
            return np.full(len(self._watched), np.nan)
        return np.sqrt(np.where(variance > 0, variance, np.nan))[self._watched]
