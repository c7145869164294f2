"""Replicate weights, held as factors of the full-sample weight, and the variance that they give."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from surveyrc import options
from surveyrc.arrays import Floats, GroupSum, Ints, random_stream, read_only
from surveyrc.errors import DesignError, EstimationError
from surveyrc.parallel import blocks

MAX_FAILED_SHARE = 0.10
_MOST_FACTORS_KEPT = 4_000_000
_MOST_FACTORS_IN_A_BLOCK = 1_500_000
_MOST_REPLICATES_RANKED = 2_000


class FactorSource(Protocol):
    """A replicates-by-groups array, or anything that makes its rows on demand."""

    def __len__(self) -> int: ...
    def __getitem__(self, replicates: slice, /) -> Floats: ...


@dataclass(frozen=True, eq=False)
class OnDemand:
    """Factors that are made a run of replicates at a time. A design is pickled, so `make` is no closure."""

    count: int
    make: Callable[[slice], Floats]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, replicates: slice) -> Floats:
        return self.make(replicates)


@dataclass(frozen=True, eq=False)
class Replicates:
    """Row i's weight in replicate r is its full-sample weight times `factors[r, group[i]]`.

    The variance is sum_r scales[r] (estimate_r - centre)^2.

    Attributes:
        name: The scheme's name, for the output.
        factors: One row per replicate and one column per group. A factor may be negative.
        group: Each data row's column in `factors`; usually its PSU.
        scales: Each replicate's multiplier in the variance.
        center: "mean" of the replicates, or the full-sample "estimate".
        df: Degrees of freedom, where they are not PSUs minus strata.
        seed: Set where the replicates are random draws, which then carry Monte Carlo error.
        supplied: Whether they came with the data, and so may know PSUs that the data do not name.
        warnings: What the analyst should know about these weights.
    """

    name: str
    factors: FactorSource
    group: Ints
    scales: Floats
    center: str = "mean"
    df: float | None = None
    seed: int | None = None
    supplied: bool = False
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", options.choice("center", self.center, ("mean", "estimate")))
        object.__setattr__(self, "scales", read_only(np.array(self.scales, dtype=float)))
        object.__setattr__(self, "group", _groups(self.group))
        if isinstance(self.factors, np.ndarray | list):
            object.__setattr__(self, "factors", np.asarray(self.factors, dtype=float))
        if self.df is not None:
            options.number("df", self.df, above=0)
        options.replicate_count("The number of replicates", len(self))
        if self.scales.shape != (len(self),):
            raise DesignError(
                f"There are {len(self)} replicates but {self.scales.size} scales. Give one each."
            )
        if not (np.isfinite(self.scales).all() and self.scales.min() >= 0 and self.scales.any()):
            raise DesignError("Replicate scales must be finite, none negative and not all zero.")

    def __len__(self) -> int:
        return len(self.factors)

    def blocks(self, most: int = 128) -> list[slice]:
        """Runs of replicates whose factors fit in a bounded amount of memory."""
        fitting = _MOST_FACTORS_IN_A_BLOCK // (int(self.group.max()) + 1)
        return blocks(len(self), min(most, max(8, fitting // 8 * 8)))

    def shares(self, tasks: int = 8) -> list[slice]:
        """Blocks for threads to share: this many, even of a jackknife's few replicates, or more."""
        return self.blocks(min(128, max(8, -(-len(self) // tasks))))

    def covariance(self, estimates: Floats, full: Floats) -> Floats:
        """The covariance of one row of estimates per replicate.

        A quantity that is NaN in some replicates uses the others, with the divisor mended.
        """
        known = np.isfinite(estimates) & (self.scales > 0)[:, None]
        counts = known.sum(axis=0)
        shifted = np.where(known, estimates - full, 0.0)
        if self.center == "mean":
            shifted = (shifted - shifted.sum(axis=0) / np.maximum(counts, 1)) * known
        # Random replicates are divided by R - 1, so one replicate's scale is off both sides.
        spent = 0.0 if self.seed is None else self.scales.mean()
        remaining = np.where(counts > 1, self.scales @ known - spent, np.nan)
        deviations = (
            shifted * np.sqrt(self.scales)[:, None] * np.sqrt((self.scales.sum() - spent) / remaining)
        )
        return np.asarray(deviations.T @ deviations)

    @cached_property
    def _ranks(self) -> dict[bytes, int]:
        return {}

    def _rank(self, groups: Ints) -> int:
        # Adding groups up with random signs keeps the rank, and bounds the memory.
        stream, width = random_stream(0, "rank"), min(len(groups), 4 * len(self))
        fold = GroupSum(
            stream.permutation(len(groups)) % width, width, stream.choice([-1.0, 1.0], len(groups))
        )
        folded, size = np.empty((width, len(self))), 0.0
        for block in self.blocks():
            change = np.take(self.factors[block], groups, axis=1) - 1
            size += float(np.vdot(change, change))
            change -= change.mean(axis=1, keepdims=True)
            folded[:, block] = fold(change.T)
        gram = folded @ folded.T if width < len(self) else folded.T @ folded
        # The threshold lies above the noise of weights that were rounded for release.
        rank = np.count_nonzero(np.linalg.eigvalsh(gram) > 1e-5 * size / len(self))
        return min(int(rank), len(self) - 1)

    def relative_error(self) -> float:
        """The relative Monte Carlo error of a standard error from these replicates."""
        return 0.0 if self.seed is None else float(1 / np.sqrt(2 * (len(self) - 1)))


def _groups(group: Ints) -> Ints:
    given = np.asarray(group)
    if given.ndim != 1 or given.dtype.kind not in "iu" or not len(given) or given.min() < 0:
        raise DesignError("Replicates need a group for each row: whole numbers from 0.")
    return given.astype(np.intp, copy=False)


def check_failures(failed: int, total: int, noun: str) -> None:
    if failed > MAX_FAILED_SHARE * total:
        raise EstimationError(
            f"The estimate does not exist in {failed:,} of {total:,} {noun}, past the limit of "
            f"{MAX_FAILED_SHARE:.0%}. It rests on too few PSUs, events or validation rows: simplify the "
            "model or widen the domain."
        )


def check_factors(replicates: Replicates, rows: int) -> None:
    """Refuses factors that do not fit this many rows. Of those made on demand, it reads one block."""
    for block in replicates.blocks()[: None if isinstance(replicates.factors, np.ndarray) else 1]:
        factors = replicates.factors[block]
        wanted = (block.stop - block.start, replicates.group.max() + 1)
        if len(replicates.group) != rows or factors.shape != wanted:
            raise DesignError("Replicates need a group for each row, and a column of factors for each.")
        if not np.isfinite(factors).all():
            raise DesignError("Replicate factors must be finite.")


def kept(replicates: Replicates) -> Replicates:
    """The same replicates, with their factors computed once if that takes little memory."""
    if len(replicates) * (int(replicates.group.max()) + 1) > _MOST_FACTORS_KEPT:
        return replicates
    return replace(
        replicates, factors=read_only(np.vstack([replicates.factors[block] for block in replicates.blocks()]))
    )


def implied_df(replicates: Replicates, rows: Ints) -> int:
    """The rank of these rows' replicate weights less one, as in R survey: often PSUs minus strata."""
    groups = np.flatnonzero(np.bincount(replicates.group[rows]))
    if len(replicates) > _MOST_REPLICATES_RANKED or len(groups) < 2:
        return min(len(replicates), len(groups)) - 1
    key = hashlib.sha256(groups.tobytes()).digest()
    if key not in replicates._ranks:
        replicates._ranks[key] = replicates._rank(groups)
    return replicates._ranks[key]
