"""Weight adjustments, each written once for the full sample, its replicates and linearisation.

An adjustment multiplies alike the weights of rows that share its classes. So it works on cells,
which are PSUs crossed with the classes, and never needs a rows-by-replicates matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from surveyrc.arrays import Floats, GroupSum, Ints, Mask, crossed
from surveyrc.design.replicates import FactorSource, OnDemand, Replicates, kept

_USUAL_GROWTH = 1.25  # of the weights that trimming leaves


class Adjustment(Protocol):
    """`rows` holds one data row of each cell. Weights have one row per cell, one column per replicate."""

    @property
    def description(self) -> str: ...
    @property
    def classes(self) -> Sequence[Ints]: ...

    def apply(self, weights: Floats, rows: Ints, multiplicity: Floats) -> tuple[Floats, Mask]:
        """The adjusted weights, and the replicates in which the adjustment missed its aim."""

    def pull_back(
        self, influence: Floats, before: Floats, after: Floats, rows: Ints
    ) -> tuple[Floats, Floats]:
        """Derivatives in log(after) become derivatives in log(before) and in log(multiplicity)."""


def _ratio(top: Floats, bottom: Floats) -> Floats:
    shape = np.broadcast_shapes(top.shape, bottom.shape)
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom != 0)


@dataclass(frozen=True, eq=False)
class NonResponse:
    """Divides respondents' weights by the weighted response rate of their class."""

    description: str
    responded: Mask
    group: Ints

    @property
    def classes(self) -> Sequence[Ints]:
        return (self.group, self.responded.astype(np.intp))

    def apply(self, weights: Floats, rows: Ints, multiplicity: Floats) -> tuple[Floats, Mask]:
        by_class, responding = GroupSum(self.group[rows]), weights * self.responded[rows, None]
        sampled, responded = by_class(weights), by_class(responding)
        emptied = ((sampled != 0) & (responded == 0)).any(axis=0)
        return responding * _ratio(sampled, responded)[self.group[rows]], np.asarray(emptied)

    def pull_back(
        self, influence: Floats, before: Floats, after: Floats, rows: Ints
    ) -> tuple[Floats, Floats]:
        group, by_class = self.group[rows], GroupSum(self.group[rows])
        moved = _ratio(before - after, by_class(before)[group])
        return influence + moved[:, None] * by_class(influence)[group], np.zeros_like(influence)


@dataclass(frozen=True, eq=False)
class Raking:
    """Scales weights to each margin's totals in turn until all agree. One margin is post-stratification."""

    description: str
    classes: Sequence[Ints]
    totals: Sequence[Floats]

    def apply(self, weights: Floats, rows: Ints, multiplicity: Floats) -> tuple[Floats, Mask]:
        # Raking the margins' cross-table is far cheaper than raking the cells.
        joint, first = crossed(*(levels[rows] for levels in self.classes))
        margins = [levels[rows[first]] for levels in self.classes]
        sums = [GroupSum(levels, len(totals)) for levels, totals in zip(margins, self.totals, strict=True)]
        start = GroupSum(joint)(weights)
        table, missed = start.copy(), np.ones(weights.shape[1], dtype=bool)
        for _ in range(1000):
            gap = np.zeros(len(missed))
            for levels, by_level, totals in zip(margins, sums, self.totals, strict=True):
                ratio = _ratio(totals[:, None], by_level(table))
                table *= np.where(missed, ratio, 1.0)[levels]
                gap = np.maximum(gap, np.abs(ratio - 1).max(axis=0))
            missed = gap > 1e-11
            if not missed.any():
                break
        return weights * _ratio(table, start)[joint], missed

    def pull_back(
        self, influence: Floats, before: Floats, after: Floats, rows: Ints
    ) -> tuple[Floats, Floats]:
        # The residual of a weighted regression on the margins' indicators.
        joint, first = crossed(*(levels[rows] for levels in self.classes))
        by_joint = GroupSum(joint)
        weight, total = by_joint(after), by_joint(influence)
        if len(self.classes) == 1:
            fitted = _ratio(total, weight[:, None])
        else:
            x = np.hstack(
                [levels[rows[first], None] == np.arange(levels.max() + 1) for levels in self.classes]
            )
            fitted = x @ np.linalg.lstsq(x.T @ (x * weight[:, None]), x.T @ total, rcond=1e-12)[0]
        return influence - after[:, None] * fitted[joint], np.zeros_like(influence)


@dataclass(frozen=True, eq=False)
class Trimming:
    """Caps weights, and spreads the excess over the others in proportion, so the total stays.

    In a replicate the cap is multiplied by the row's own factor: a PSU drawn twice counts twice.
    """

    description: str
    caps: Floats

    @property
    def classes(self) -> Sequence[Ints]:
        return (np.arange(len(self.caps)),)

    def apply(self, weights: Floats, rows: Ints, multiplicity: Floats) -> tuple[Floats, Mask]:
        caps, total = self.caps[rows, None], weights.sum(axis=0)
        # Few weights are near their cap, and the others matter only if the growth proves large.
        beyond = caps * (multiplicity / _USUAL_GROWTH)
        near = np.unique(np.flatnonzero(np.abs(weights) > np.abs(beyond, out=beyond)) // len(total))
        own, growth, most = self._trimmed(weights[near], caps[near], multiplicity[near], total)
        if most < _USUAL_GROWTH:
            trimmed = weights * growth
            trimmed[near] = own
        else:
            trimmed = self._trimmed(weights, caps, multiplicity, total)[0]
        return trimmed, trimmed.sum(axis=0) < total * (1 - 1e-9)

    @staticmethod
    def _trimmed(
        weights: Floats, caps: Floats, multiplicity: Floats, total: Floats
    ) -> tuple[Floats, Floats, float]:
        """These rows' new weights, what the uncapped grow by, and the most that was tried."""
        cap, sign = caps * multiplicity, np.sign(multiplicity)  # Under a negative factor, the cap is a floor.
        capped, growth, most = sign * weights > sign * cap, np.ones(len(total)), 1.0
        newly = capped
        while newly.any():
            cell, column = np.nonzero(capped)
            kept, taken = (np.bincount(column, values[cell, column], len(total)) for values in (cap, weights))
            growth = _ratio(total - kept, total - taken)
            most = max(most, float(np.abs(growth).max()))
            newly = (sign * weights * growth > sign * cap) & ~capped
            capped |= newly
        return np.where(capped, cap, weights * growth), growth, most

    def pull_back(
        self, influence: Floats, before: Floats, after: Floats, rows: Ints
    ) -> tuple[Floats, Floats]:
        capped = after >= self.caps[rows] * (1 - 1e-12)
        free = influence * ~capped[:, None]
        per_weight = _ratio(free.sum(axis=0), np.asarray(after[~capped].sum()))
        direct = (influence - after[:, None] * per_weight) * capped[:, None]
        return free + (before - after * ~capped)[:, None] * per_weight, direct


@dataclass(frozen=True, eq=False)
class OncePerPerson:
    """An adjustment of long data, in which the `rows_each` rows of a person share one count."""

    step: Adjustment
    rows_each: Ints

    @property
    def description(self) -> str:
        return f"{self.step.description}, counting each person once"

    @property
    def classes(self) -> Sequence[Ints]:
        return (*self.step.classes, self.rows_each)

    def apply(self, weights: Floats, rows: Ints, multiplicity: Floats) -> tuple[Floats, Mask]:
        each = self.rows_each[rows, None]
        adjusted, missed = self.step.apply(weights / each, rows, multiplicity)
        return adjusted * each, missed

    def pull_back(
        self, influence: Floats, before: Floats, after: Floats, rows: Ints
    ) -> tuple[Floats, Floats]:
        each = self.rows_each[rows]
        return self.step.pull_back(influence, before / each, after / each, rows)


class AdjustedCells:
    """A chain of adjustments, acting on groups of rows crossed with every adjustment's classes."""

    def __init__(self, group: Ints, base_weights: Floats, adjustments: Sequence[Adjustment]) -> None:
        self.cell, self._rows = crossed(group, *(codes for step in adjustments for codes in step.classes))
        self.group = group[self._rows]
        self._adjustments = adjustments
        self._stages = [GroupSum(self.cell)(base_weights)]
        self.missed = False
        for step in adjustments:
            weights, missed = step.apply(self._stages[-1][:, None], self._rows, np.ones((len(self._rows), 1)))
            self._stages.append(weights[:, 0])
            self.missed |= bool(missed[0])
        # A kind is a combination of classes. Replicates are adjusted on kinds, as there are far fewer.
        self._kind, first = crossed(*(codes[self._rows] for step in adjustments for codes in step.classes))
        self._kind_rows = self._rows[first]
        self._base_by_kind: Any = csr_array(
            (self._stages[0], (self._kind, self.group)), (len(first), group.max() + 1)
        )
        by_kind = GroupSum(self._kind)
        self._multipliers = _ratio(by_kind(self._stages[-1]), by_kind(self._stages[0]))

    def multipliers(self) -> Floats:
        """What each row's base weight is multiplied by in the full sample."""
        return self._multipliers[self._kind[self.cell]]

    def redo(self, group_factors: Floats) -> tuple[Floats, Mask]:
        """The multipliers of each kind in these replicates, and where an adjustment missed."""
        base = weights = self._base_by_kind @ group_factors.T
        multiplicity = _ratio(base, self._base_by_kind.sum(axis=1)[:, None])
        missed = np.zeros(len(group_factors), dtype=bool)
        for step in self._adjustments:
            weights, missed_now = step.apply(weights, self._kind_rows, multiplicity)
            missed |= missed_now
        return _ratio(weights, base), missed

    def factors(self, source: FactorSource, replicates: slice) -> Floats:
        """Each cell's replicate weights over its adjusted full-sample weight."""
        group_factors = source[replicates]
        change = _ratio(self.redo(group_factors)[0], self._multipliers[:, None])
        factors = np.take(group_factors, self.group, axis=1)
        factors *= np.take(change.T, self._kind, axis=1)
        return factors

    def pull_back(self, influence: Floats) -> Floats:
        """Cell totals of influence values, with the adjustments' own sampling variation taken in."""
        direct = np.zeros_like(influence)
        for index in reversed(range(len(self._adjustments))):
            before, after = self._stages[index : index + 2]
            influence, more = self._adjustments[index].pull_back(influence, before, after, self._rows)
            direct += more
        return influence + direct


def adjusted_replicates(plain: Replicates, weights: Floats, adjustments: Sequence[Adjustment]) -> Replicates:
    """The replicates with the adjustments redone in each."""
    cells = AdjustedCells(plain.group, weights, adjustments)
    factors = OnDemand(len(plain), partial(cells.factors, plain.factors))
    adjusted = replace(plain, factors=factors, group=cells.cell)
    missed = sum(int(cells.redo(plain.factors[block])[1].sum()) for block in adjusted.blocks())
    if missed:
        warning = (
            f"In {missed:,} of {len(plain):,} replicates a weight adjustment missed its totals, because a "
            "class was left empty or a cap was too low. They are kept; merge small classes or raise the cap."
        )
        adjusted = replace(adjusted, warnings=(*plain.warnings, warning))
    return kept(adjusted)
