"""Estimators on the subgroups of one design, as one estimator that any variance method can take."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from surveyrc.arrays import Floats, Ints, correlations, random_stream, union
from surveyrc.design.replicates import Replicates
from surveyrc.errors import EstimationError
from surveyrc.estimation.pipeline import Pipeline
from surveyrc.variance.estimator import Estimator
from surveyrc.variance.imputation import Imputed


@dataclass(frozen=True, eq=False)
class Member:
    """One subgroup's estimator. `which` are the positions of the quantities to take from it."""

    pipeline: Pipeline
    estimator: Estimator
    which: Ints


class JointEstimator(Estimator):
    """The members' estimating equations stacked. Their rows differ, but they share PSUs and replicates.

    Args:
        whole: The model on all the rows, which gives the design. The members must have its seed.
        shared: For each exposure, whether the members have one calibration from another study in common.
    """

    def __init__(
        self, whole: Pipeline, members: Sequence[Member], names: Sequence[str], shared: Sequence[bool]
    ) -> None:
        super().__init__(whole)
        self._members, self._names, self._shared = members, tuple(names), shared
        stops = np.cumsum([len(member.which) for member in members]).tolist()
        self._places = [slice(stop - len(m.which), stop) for stop, m in zip(stops, members, strict=True)]

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def estimate(self) -> Floats:
        return np.concatenate([member.estimator.estimate[member.which] for member in self._members])

    def refit(self, replicates: Replicates, *, calibration: bool = True, outside: bool = False) -> Floats:
        return np.hstack(
            [
                member.estimator.refit(replicates, calibration=calibration, outside=outside)[:, member.which]
                for member in self._members
            ]
        )

    def linearised(self, *, calibration: bool = True) -> Floats:
        parts = [member.pipeline.influence(calibration=calibration) for member in self._members]
        rows, influence = self._stacked(parts)
        return self._pipeline.design.linearisation(rows)(influence)

    def outside_covariance(self) -> Floats:
        covariance = np.zeros((len(self._names),) * 2)
        roots = [member.pipeline.parameters.outside_roots() for member in self._members]
        for study in zip(*roots, strict=True):
            parts = [
                (rows, root @ member.pipeline.sensitivity.T)
                for (rows, root), member in zip(study, self._members, strict=True)
            ]
            root = self._stacked(parts)[1]
            covariance += root.T @ root
        return covariance

    def impute(self, count: int, parametric: bool) -> tuple[Imputed, Counter[str]]:
        """Each member's own imputations. Within one, members correlate as they do at the estimate."""
        if any(self._shared) and not all(self._shared):
            raise EstimationError(
                "The subgroups share some calibrations and not others, so their imputations cannot be "
                'paired. Use the variance method "sandwich" or "replicate".'
            )
        size = len(self._names)
        estimates, spread = np.empty((2, count, size))
        within, missing = np.zeros((count, size, size)), np.empty((count, size), dtype=np.intp)
        between_members = self._fixed_correlations()
        for number, (member, place) in enumerate(zip(self._members, self._places, strict=True)):
            own, which = member.estimator.impute(count, parametric)[0], member.which
            # One seed gave them all the same draws, which is right only for a shared calibration.
            shuffled = random_stream(self.seed, "subgroups", number).permutation(count)
            order = np.arange(count) if any(self._shared) else shuffled
            estimates[:, place], missing[:, place] = (
                m[order][:, which] for m in (own.estimates, own.missing)
            )
            within[:, place, place] = own.within[:, which[:, None], which][order]
            spread[:, place] = np.sqrt(np.maximum(own.within[:, which, which][order], 0))
            between_members[place, place] = 0
        within += between_members * spread[:, :, None] * spread[:, None, :]
        estimates[np.any([np.isnan(estimates[:, at]).all(axis=1) for at in self._places], axis=0)] = np.nan
        return Imputed(estimates, within, missing), Counter()

    def _fixed_correlations(self) -> Floats:
        replicates = self.design.replicates
        if replicates is None:
            covariance = self.linearised(calibration=False)
        else:
            covariance = replicates.covariance(self.refit(replicates, calibration=False), self.estimate)
        return correlations(covariance, np.sqrt(np.maximum(np.diag(covariance), 0)))

    def _stacked(self, parts: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
        """Each member's rows of values, side by side on all their rows."""
        rows = reduce(union, [own for own, _ in parts])
        stacked = np.zeros((len(rows), len(self._names)))
        for (own, values), member, place in zip(parts, self._members, self._places, strict=True):
            stacked[np.searchsorted(rows, own), place] = values[:, member.which]
        return rows, stacked
