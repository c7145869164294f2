"""Cox's weighted partial likelihood, with Efron's or Breslow's handling of ties.

Each event e has a denominator: the weighted risk of its risk set, less a share a_e of the risk of the
events tied with it. Efron's shares are 0, 1/d, ..., (d-1)/d and Breslow's are 0. As in R survival, tied
events enter with their mean weight (Therneau and Grambsch 2000, section 7.3).
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from surveyrc.arrays import Floats, GroupSum, Ints
from surveyrc.linear_algebra import weighted_product
from surveyrc.parallel import blocks
from surveyrc.solver.likelihood import Expansion, Likelihood, ShiftedScores

_SAME_TIME = 1.5e-8
_LONG_RUN = 32
_TILE = 550_000
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples' fractional parts spread evenly


class RiskSets:
    """Sums over each event's risk set. A slot is one event time of one stratum."""

    def __init__(self, y: Floats, stratum: Ints, efron: bool) -> None:
        start, stop = time_ranks(y[:, :2]).T + stratum * (2 * len(y) + 1)
        self.events = np.flatnonzero(y[:, 2])
        self.events = self.events[np.argsort(stop[self.events], kind="stable")]
        times, first, self.slot, ties = np.unique(
            stop[self.events], return_index=True, return_inverse=True, return_counts=True
        )
        self._event_ranges = np.searchsorted(stop[self.events], [start, stop], side="right")
        slot_stratum = stratum[self.events[first]]
        self._starts = np.flatnonzero(np.diff(slot_stratum, prepend=-1))
        self._lengths = np.diff(self._starts, append=len(times))

        def last_slot(time: Ints) -> Ints:
            """The stratum's last slot at or before this time, or else a spare slot at the end."""
            slot = np.searchsorted(times, time, side="right") - 1
            return np.where((slot >= 0) & (slot_stratum[slot] == stratum), slot, len(times))

        # Tables have a line for each slot, and then a second one for the slot's own events.
        self._lines, self._enter = len(times) + 1, last_slot(start)
        self._line = last_slot(stop) + self._lines * (y[:, 2] != 0)
        self._by_line = GroupSum(self._line, 2 * self._lines)
        self._by_enter = GroupSum(self._enter, self._lines) if (self._enter < len(times)).any() else None
        self._by_slot, self.ties = GroupSum(self.slot), ties[self.slot]
        shares = efron * (np.arange(len(self.slot)) - first[self.slot]) / self.ties
        entries = np.column_stack([np.ones(len(shares)), -shares]).ravel()
        lines = (self.slot[:, None] + [0, self._lines]).ravel()
        self._denominators: Any = csr_array(
            (entries, lines, 2 * np.arange(len(shares) + 1)), shape=(len(shares), 2 * self._lines)
        )

    def pairs(self) -> Ints:
        """Each row that is ever at risk, beside one of the events that it is at risk for."""
        low, high = self._event_ranges
        rows = np.flatnonzero(high > low)
        scattered = rows * _GOLDEN_RATIO % 1
        return np.array([rows, self.events[low[rows] + (scattered * (high - low)[rows]).astype(np.intp)]])

    def tie_mean(self, by_event: Floats) -> Floats:
        return self._by_slot(by_event)[self.slot] / self.ties[:, None]

    def jumps(self, weights: Floats, weighted_risks: Floats) -> tuple[Floats, Floats]:
        """Each event's weight and inverse denominator, whose product is the baseline hazard's jump."""
        event_weight = self.tie_mean(weights[self.events])
        return event_weight, 1 / np.where(event_weight != 0, self.sums(weighted_risks), np.inf)

    def sums(self, by_row: Floats) -> Floats:
        """For each event, the sum over its risk set."""
        table = self._by_line(by_row)
        at_risk, tied = np.split(table, 2)
        at_risk += tied
        if self._by_enter:
            at_risk -= self._by_enter(by_row)
        self._accumulate(at_risk, -1)
        return np.asarray(self._denominators @ table)

    def spread(self, by_event: Floats, out: Floats | None = None) -> Floats:
        """For each row, the sum over the events whose risk set holds it: the transpose of `sums`."""
        table: Floats = self._denominators.T @ by_event
        running, tied = np.split(table, 2)
        self._accumulate(running, 1)
        tied += running
        spread = table.take(self._line, axis=0, out=out, mode="clip")
        if self._by_enter:
            spread -= running.take(self._enter, axis=0)
        return spread

    def _accumulate(self, by_slot: Floats, direction: int) -> None:
        """Running sums within each stratum, in place. One sum across strata would lose small risk sets."""
        long = self._lengths > _LONG_RUN
        for start, length in zip(self._starts[long], self._lengths[long], strict=True):
            run = by_slot[start : start + length][::direction]
            np.cumsum(run, axis=0, out=run)
        lengths = self._lengths[~long]
        origins = self._starts[~long] + (0 if direction > 0 else lengths - 1)
        for step in range(1, lengths.max(initial=0)):
            slots = origins[lengths > step] + direction * step
            by_slot[slots] += by_slot[slots - direction]


def time_ranks(times: Floats) -> Ints:
    """Ranks from 1, with 0 for -inf. Times that differ only by rounding tie, as in R survival."""
    finite = np.isfinite(times)
    distinct, position = np.unique(times[finite], return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _SAME_TIME * np.abs(distinct).mean()
    ranks = np.zeros(times.shape, dtype=np.intp)
    ranks[finite] = np.cumsum(is_new)[position]
    return ranks


class PartialLikelihood(Likelihood):
    """The survey-weighted score of Cox's model (Binder 1992), with x = (Xhat, Z) and R(t) the rows at risk:

    sum_events w_i (x_i - sum_R(t_i) w_j exp(eta_j) x_j / sum_R(t_i) w_j exp(eta_j)) = 0
    """

    def __init__(self, y: Floats, strata: Ints | None, efron: bool) -> None:
        self._stratum = np.zeros(len(y), dtype=np.intp) if strata is None else strata
        self._by_stratum = GroupSum(self._stratum)
        self._sets, self._event = RiskSets(y, self._stratum, efron), y[:, 2]

    def absorb(self, x: Floats, weights: Floats) -> Floats:
        totals, absorbed = np.maximum(self._by_stratum(weights), 1e-300), np.empty(x.shape, order="F")
        if len(totals) == 1:
            return np.subtract(x, weights @ x / totals, out=absorbed)
        for column, own in zip(x.T, absorbed.T, strict=True):
            np.subtract(column, (self._by_stratum(column * weights) / totals).take(self._stratum), out=own)
        return absorbed

    def compared_rows(self) -> Ints:
        return self._sets.pairs()

    def null(self, offset: Floats, weights: Floats) -> float:
        return 0.0

    def value(self, eta: Floats, weights: Floats) -> float:
        _, event_weight, per_risk = self._risk(eta, weights)
        logs = np.log(np.abs(per_risk), out=np.zeros_like(per_risk), where=event_weight != 0)
        return float((weights * self._event) @ (eta - eta.max()) + np.vdot(event_weight, logs))

    def derivatives(
        self, eta: Floats, weights: Floats, x: Floats, other: Floats | None = None, expected: bool = False
    ) -> tuple[Floats, Floats]:
        risk, event_weight, per_risk = self._risk(eta, weights)
        fitted = (risk * self._sets.spread(event_weight * per_risk))[:, 0]
        means = self._means(risk, per_risk, x)
        other, other_means = (x, means) if other is None else (other, self._means(risk, per_risk, other))
        taken_off = weighted_product(means, event_weight[:, 0], other_means)
        return weights * self._event - fitted, weighted_product(x, fitted, other) - taken_off

    def gradients(self, etas: Floats, weights: Floats) -> Floats:
        risks = weights * np.exp(etas - etas.max(axis=1, keepdims=True))
        event_weights, per_risk = self._sets.jumps(weights.T, risks.T)
        return np.asarray(weights * self._event - risks * self._sets.spread(event_weights * per_risk).T)

    def sandwich_parts(
        self, eta: Floats, weights: Floats, x: Floats, expected: bool = True
    ) -> tuple[Floats, Floats]:
        local, taken_off = self._expand(eta, weights, x)
        return local.scores, weighted_product(x, local.curvature, x) - taken_off

    def expansion(self, eta: Floats, weights: Floats, x: Floats) -> Expansion:
        return self._expand(eta, weights, x)[0]

    def _expand(self, eta: Floats, weights: Floats, x: Floats) -> tuple[Expansion, Floats]:
        """Also gives the part of the information that comes from the risk sets' means."""
        sets = self._sets
        risk, event_weight, per_risk = self._risk(eta, weights)
        means, jumps = self._means(risk, per_risk, x), event_weight * per_risk
        hazard = sets.spread(jumps)
        # Each row against the mean of the risk sets that it was in. It then acts like a Poisson count.
        centred = np.asfortranarray(sets.spread(jumps * means))
        centred /= -np.where(hazard > 0, hazard, np.inf)
        centred += x
        fitted = risk * hazard
        scores = -fitted * centred
        scores[sets.events] += weights[sets.events, None] * (x[sets.events] - sets.tie_mean(means))
        local = Expansion(scores, centred, fitted[:, 0], fitted[:, 0], exact=False)
        return local, (means * event_weight).T @ means

    def _means(self, risk: Floats, per_risk: Floats, x: Floats) -> Floats:
        return self._sets.sums(risk * x) * per_risk

    def shifted_scores(self, eta: Floats, weights: Floats, x: Floats, cell: Ints) -> ShiftedScores:
        return _ShiftedScores(self._sets, eta, weights, x, cell)

    def _risk(self, eta: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Columns of each row's weighted risk, and of each event's weight and inverse denominator."""
        risk = (weights * np.exp(eta - eta.max()))[:, None]
        return risk, *self._sets.jumps(weights[:, None], risk)


class _ShiftedScores:
    """Takes some replicates at a time through the same two arrays."""

    def __init__(self, sets: RiskSets, eta: Floats, weights: Floats, x: Floats, cell: Ints) -> None:
        self._sets, self._cell, events = sets, cell, sets.events
        with np.errstate(divide="ignore"):
            self._x = np.empty((len(x), x.shape[1] + 1))
            self._x[:, :-1], self._x[:, -1] = x, eta - eta.max() + np.log(weights)
        cells = int(cell.max()) + 1
        self._tie_means: Any = csr_array(
            (weights[events] / sets.ties, (sets.slot, cell[events])), (sets.slot[-1] + 1, cells)
        )
        self._observed = GroupSum(cell[events], cells, weights[events])(x[events])

    def __call__(self, factors: Floats, shifts: Floats, allowed: float) -> Floats:
        sets, x, scores = self._sets, self._x, factors @ self._observed
        width = max(8, _TILE // len(x) // 8 * 8)
        buffers = np.empty((2, len(x) * width))
        for some in blocks(len(shifts), width):
            count = some.stop - some.start
            risk, spare = (buffer[: len(x) * count].reshape(-1, count) for buffer in buffers)
            np.exp(np.matmul(x, np.vstack([shifts[some].T, np.ones(count)]), out=risk), out=risk)
            by_cell = np.ascontiguousarray(factors[some].T)
            risk *= by_cell.take(self._cell, axis=0, out=spare, mode="clip")
            jumps = (self._tie_means @ by_cell).take(sets.slot, axis=0)
            # An event that a replicate drops may have an empty risk set.
            sums = sets.sums(risk)
            sums[sums == 0] = 1e-300
            jumps /= sums
            risk *= sets.spread(jumps, spare)
            scores[some] -= np.dot(x.T, risk)[:-1].T
        return np.asarray(scores)
