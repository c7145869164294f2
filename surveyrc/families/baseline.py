"""A Cox model's baseline hazard where each row's risk is a mean over its unknown exposure."""

from dataclasses import dataclass

import numpy as np

from surveyrc.arrays import Floats
from surveyrc.families.cox import RiskSets

_MOST_ROUNDS = 200
_SETTLED = 1e-9


@dataclass(frozen=True, eq=False)
class BaselineHazard:
    """The jump at event e is its weight over S_e, the sum of w R over its risk set."""

    sets: RiskSets

    def cumulative(self, weights: Floats, risks: Floats) -> Floats:
        event_weight, per_risk = self._jumps(weights, risks)
        return self.sets.spread(event_weight * per_risk).reshape(risks.shape)

    def profile(
        self, weights: Floats, risks: Floats, slopes: Floats, spreads: Floats
    ) -> tuple[Floats, Floats]:
        """A lower baseline raises every R, which lowers it again. The series of those echoes converges."""
        event_weight, per_risk = self._jumps(weights, risks)
        drops = np.zeros_like(slopes)
        for _ in range(_MOST_ROUNDS):
            means = self.sets.sums((slopes + spreads[:, None] * drops) * weights[:, None]) * per_risk
            before, drops = drops, self.sets.spread(event_weight * per_risk * means)
            if not (np.abs(drops - before).sum(axis=0) > _SETTLED * np.abs(drops).sum(axis=0)).any():
                break
        own_event = np.zeros_like(slopes)
        own_event[self.sets.events] = self.sets.tie_mean(means)
        return drops, own_event

    def _jumps(self, weights: Floats, risks: Floats) -> tuple[Floats, Floats]:
        weights, risks = weights.reshape(len(weights), -1), risks.reshape(len(risks), -1)
        return self.sets.jumps(weights, weights * risks)
