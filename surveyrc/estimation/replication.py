"""Refits the last stage under replicate weights."""

from dataclasses import dataclass

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.caching import cached_property
from surveyrc.design.replicates import Replicates
from surveyrc.estimation.stage import Stage
from surveyrc.parallel import Workers
from surveyrc.solver.solution import Solution, params_of

DEFAULT_TOLERANCE = 1e-4
_WIDEST_BLOCK = 1024
_MOST_INFORMATION_ENTRIES = 200_000
_SMALL_JOB = 2_000_000  # rows times replicates that are converged to rounding error in no time


@dataclass(frozen=True, eq=False)
class Replication:
    """Replicates on some rows. `tolerance` is how close each fit comes to its limit, in standard errors."""

    replicates: Replicates
    rows: Ints
    tolerance: float | None

    def coefficients(self, solution: Solution, workers: Workers, label: str | None = None) -> Floats:
        """One row per replicate."""
        solve = solution.replicator(self._cells[1], self.accuracy)
        return np.vstack(workers.map(lambda block: solve(self._factors(block)), self._tasks, label))

    def in_one_task(self, solution: Solution) -> Floats:
        """The same, where the workers share something else. Wide blocks hold the interpreter's lock least."""
        solve = solution.replicator(self._cells[1], self.accuracy)
        width = min(_WIDEST_BLOCK, max(128, _MOST_INFORMATION_ENTRIES // len(solution.params) ** 2))
        return np.vstack([solve(self._factors(block)) for block in self.replicates.blocks(width)])

    def recalibrated(self, stage: Stage, draws: Floats, workers: Workers) -> Floats:
        """One row per replicate, each at its own row of calibration parameters."""
        cell, width = self._cells[1], len(stage.names)
        batched = stage.refitter(cell, self.accuracy)

        def refit(block: slice) -> Floats:
            params, factors = draws[block], self._factors(block)
            found = batched(params, factors) if batched else np.full((len(params), width), np.nan)
            for index in np.flatnonzero(np.isnan(found[:, 0])):
                found[index] = params_of(stage.refit(params[index], factors[index, cell]), width)
            return found

        return np.vstack(
            workers.map(refit, self._tasks if batched else self.replicates.blocks(8), "Replicates")
        )

    @property
    def _tasks(self) -> list[slice]:
        return self.replicates.shares(2)

    @property
    def accuracy(self) -> float:
        """The tolerance, in the replicates' spread."""
        small, scales = len(self.rows) * len(self.replicates) <= _SMALL_JOB, self.replicates.scales
        # The solver measures by the replicates' spread. Small scales, as from an fpc, make the error less.
        error_per_spread = min(1.0, float(np.sqrt(len(scales) * scales[scales > 0].min())))
        return error_per_spread * (self.tolerance or (1e-8 if small else DEFAULT_TOLERANCE))

    def _factors(self, block: slice) -> Floats:
        factors, present = self.replicates.factors[block], self._cells[0]
        return factors if factors.shape[1] == len(present) else factors[:, present]

    @cached_property
    def _cells(self) -> tuple[Ints, Ints]:
        return np.unique(self.replicates.group[self.rows], return_inverse=True)
