"""The whole estimator, written once as a function of weights. A variance method only chooses the weights."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from surveyrc import options
from surveyrc.arrays import Floats, GroupSum, Ints, read_only, union
from surveyrc.caching import cached_property
from surveyrc.calibration.mediation import Mediation
from surveyrc.calibration.parameters import Parameters
from surveyrc.design.replicates import Replicates
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.estimation.quantities import Quantities
from surveyrc.estimation.replication import Replication
from surveyrc.estimation.stage import Stage
from surveyrc.parallel import SERIAL, Workers


@dataclass(frozen=True)
class Settings:
    """`data_set` numbers a completed data set whose fit will be pooled. Only number 0 gets the checks."""

    seed: int | None = None
    tolerance: float | None = None
    workers: Workers = SERIAL
    data_set: int | None = None


class Pipeline:
    """Regression calibration as stacked estimating equations (Boe et al., Appendix Part 5).

    With a the calibration's parameters, b the outcome model's and w the weights:

        sum_i w_i psi_i(a) = 0                    over the validation rows (`Parameters`)
        sum_i w_i U(Y_i, Xhat_i(a), Z_i; b) = 0   over the analysed rows (`Stage`)

    where Xhat = E(X | X*, Z). `refit` solves both under replicate weights, and `linearised` differentiates
    them in the weights. Both answer for the `Quantities` that follow from a and b.
    """

    def __init__(
        self, design: SurveyDesign, stage: Stage, mediation: Mediation | None, settings: Settings
    ) -> None:
        self.design = design
        self.stage, self.settings = stage, settings
        exposures = stage.matrix.exposures
        validations = [e.source.validation for e in exposures if e.source.validation]
        parts = [part for exposure in exposures for part in exposure.parts]
        self.parameters = Parameters(
            [*parts, *(mediation.parts if mediation else ())],
            [
                (study.external, rows)
                for study in validations
                for rows in (study.scope.rows, *study.patterns, *study.strata)
            ],
        )
        self.quantities = Quantities(stage, mediation, self.parameters.estimate)
        self._last_replicates: Replicates | None = None
        self._under_them: dict[Hashable, Floats] = {}

    @property
    def estimate(self) -> Floats:
        return self.quantities.estimate

    @property
    def calibrated(self) -> bool:
        return bool(self.stage.matrix.exposures)

    @cached_property
    def seed(self) -> int:
        """The user's seed, or else a new one, which the result then records."""
        return options.seed_or_new(self.settings.seed)

    @property
    def used_seed(self) -> int | None:
        """None if the user gave none and no draw needed one."""
        return self.seed if "seed" in vars(self) else self.settings.seed

    def refit(self, replicates: Replicates, *, calibration: bool = True, outside: bool = False) -> Floats:
        """The quantities under each replicate. `Estimator.refit` explains the options."""
        stage = self.stage
        if not (calibration and self.calibrated):
            return self.quantities(self.replicated(replicates), self.parameters.estimate)
        draws = self.recalibrated(replicates, outside)
        if stage.aligned:
            return self.quantities(stage.remapping(draws)(self.replicated(replicates)), draws)
        refit = partial(self.replication(replicates).recalibrated, stage, draws, self.settings.workers)
        return self.quantities(self._once(replicates, ("both stages", outside), refit), draws)

    def recalibrated(self, replicates: Replicates, outside: bool) -> Floats:
        """The calibration's parameters under each replicate."""
        draws = self._once(replicates, "calibration", partial(self.parameters.replicated, replicates))
        return draws + self.parameters.outside_shifts(len(replicates), self.seed) if outside else draws

    def _once(self, replicates: Replicates, what: Hashable, compute: Callable[[], Floats]) -> Floats:
        """Margins, subgroups and comparisons ask again for what the last replicates gave."""
        if replicates is not self._last_replicates:
            self._last_replicates, self._under_them = replicates, {}
        if what not in self._under_them:
            self._under_them[what] = read_only(compute())
        return self._under_them[what]

    def linearised(self, *, calibration: bool = True) -> Floats:
        """The design covariance of the quantities' `influence`."""
        rows, influence = self.influence(calibration=calibration)
        return self.design.linearisation(rows)(influence)

    def influence(self, *, calibration: bool = True) -> tuple[Ints, Floats]:
        """The rows that have any, and their influence on the quantities: u_i + D v_i, or u_i alone.

        u and v are a row's influence on the outcome model and on the calibration, and D is `sensitivity`.
        """
        stacked = calibration and self.calibrated
        own = self.stage.solution.influence(observed=stacked) @ self._slopes[0].T
        return self.stacked(own, self.sensitivity) if stacked else (self.stage.rows, own)

    def stacked(self, own: Floats, sensitivity: Floats) -> tuple[Ints, Floats]:
        """Each person's u_i + D v_i, from the u of the last stage's rows, of which one may have several."""
        stage, parameters = self.stage, self.parameters
        rows = union(stage.rows, parameters.cohort_rows)
        influence = GroupSum(np.searchsorted(rows, stage.rows), len(rows))(own)
        influence[np.searchsorted(rows, parameters.cohort_rows)] += (
            parameters.cohort_influence() @ sensitivity.T
        )
        return rows, influence

    def outside_covariance(self) -> Floats:
        """What external and published calibrations add to the covariance, by the delta method."""
        covariance = self.parameters.outside_covariance()
        if not covariance.any():
            return np.zeros((len(self.estimate),) * 2)
        return self.sensitivity @ covariance @ self.sensitivity.T

    @cached_property
    def sandwich(self) -> Floats:
        return self.linearised() + self.outside_covariance()

    def replication(self, replicates: Replicates) -> Replication:
        return Replication(replicates, self.stage.rows, self.settings.tolerance)

    def replicated(self, replicates: Replicates) -> Floats:
        """The last stage's coefficients under each replicate, at the estimated calibration."""
        refit = self.replication(replicates).coefficients
        return self._once(
            replicates, "last stage", partial(refit, self.stage.solution, self.settings.workers, "Replicates")
        )

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        params = self.parameters.estimate
        return self.quantities.slopes(self.stage.solution.params, params, np.arange(len(params)))

    @cached_property
    def sensitivity(self) -> Floats:
        """The quantities' total derivative in the calibration parameters."""
        by_coefficient, by_param = self._slopes
        response = self.stage.solution.response(self.stage.matrix.slopes())
        return by_param + np.pad(
            by_coefficient @ response, ((0, 0), (0, by_param.shape[1] - response.shape[1]))
        )
