"""All the calibration parameters of a model as one vector, and the ways it is refitted or redrawn."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from surveyrc.arrays import Floats, Ints, covariance_root, crossed, random_stream, union
from surveyrc.calibration.equations import EstimatingEquations, Refitter
from surveyrc.data.table import Table
from surveyrc.design.replicates import Replicates
from surveyrc.design.schemes import Resampling
from surveyrc.errors import EstimationError, listing
from surveyrc.parallel import blocks, side_by_side

_MOST_DRAWS_PER_IMPUTATION = 50
_LARGE = 5_000_000  # rows times parameters


@dataclass(frozen=True, eq=False)
class _Study:
    """Equations on shared rows, which must therefore be resampled together."""

    name: str
    size: int
    parts: list[tuple[slice, EstimatingEquations]]
    rows: Ints
    pattern: Ints

    def positions(self, part: EstimatingEquations) -> Ints:
        return np.searchsorted(self.rows, part.rows)

    def influence(self) -> Floats:
        influence = np.zeros((len(self.rows), self.size))
        for place, part in self.parts:
            influence[self.positions(part), place] = part.influence
        return influence

    def resample(self, draws: Floats, seed: int, within: bool | None, redraw: bool) -> Counter[str]:
        """Fills in these equations' columns: for those marked `within`, the others or (None) all.

        Returns how often each cause made it draw again.
        """
        parts = [(place, part) for place, part in self.parts if within in (None, part.within)]
        refits = [part.refitter(self.positions(part)) for _, part in parts]
        budget = len(draws) * _MOST_DRAWS_PER_IMPUTATION + 1000
        purpose = f"{self.name} {'inner' if within else 'outer'} resample"
        counts = Resampling(self.pattern, np.bincount(self.pattern), budget, seed, purpose)
        causes: Counter[str] = Counter()
        done = 0
        for block in blocks(budget if parts else 0, max(8, min(128, 1_000_000 // len(self.rows)) // 8 * 8)):
            factors = counts[block]
            fitted = [refit(factors) for refit in refits]
            usable = np.ones(len(factors), dtype=bool)
            for (_, part), (params, lost) in zip(parts, fitted, strict=True):
                usable &= ~(redraw & (lost if part.levels is not None else np.isnan(params).any(axis=1)))
            kept = np.flatnonzero(usable)[: len(draws) - done]
            for (place, _), (params, _) in zip(parts, fitted, strict=True):
                draws[done : done + len(kept), place] = params[kept]
            done += len(kept)
            seen = len(factors) if done < len(draws) else kept[-1]
            for index in np.flatnonzero(~usable[:seen]):
                causes[self._cause(factors[index])] += 1
            if done == len(draws):
                break
        if parts and done < len(draws):
            raise EstimationError(
                "Almost every resample of the validation rows loses something that the calibration needs: "
                f"{listing(cause for cause, _ in causes.most_common())}. Merge rare levels, or use draws = "
                '"parametric".'
            )
        return causes

    def draw_from_posterior(self, draws: Floats, seed: int) -> None:
        parts = [(place, part) for place, part in self.parts if not part.within]
        starts = np.cumsum([0] + [part.polar_influence[0].shape[1] for _, part in parts])
        noise = np.zeros((len(self.rows), starts[-1]))
        for (_, part), start, stop in zip(parts, starts, starts[1:], strict=False):
            noise[self.positions(part), start:stop] = part.polar_influence[0]
        stream = random_stream(seed, f"{self.name} posterior")
        normals = stream.standard_normal((len(draws), starts[-1])) @ covariance_root(noise.T @ noise)
        for (place, part), start, stop in zip(parts, starts, starts[1:], strict=False):
            draws[:, place] = part.posterior(normals[:, start:stop])

    def _cause(self, counts: Floats) -> str:
        for _, part in self.parts:
            for level, indicator in (part.levels or {}).items():
                if not indicator @ counts[self.positions(part)]:
                    return level
        return "a combination of the covariates"


class Parameters:
    """The stacked solution a of every calibration's equations, sum_i w_i psi_i(a) = 0.

    Equations on the cohort's rows follow its replicates. Other studies' are independent of it, and of each
    other. `patterns` lists, for the cohort (None) or an external table, the rows that have each measurement;
    resamples are stratified by them (Boe et al., Appendix Part 8).
    """

    def __init__(
        self, parts: Sequence[EstimatingEquations], patterns: Sequence[tuple[Table | None, Ints]]
    ) -> None:
        self.estimate: Floats = np.concatenate([np.zeros(0), *(part.estimate for part in parts)])
        stops = np.cumsum([len(part.estimate) for part in parts]).tolist()
        placed = [
            (slice(stop - len(part.estimate), stop), part) for stop, part in zip(stops, parts, strict=True)
        ]
        self._published = [(place, part) for place, part in placed if not len(part.rows)]
        fitted = [(place, part) for place, part in placed if len(part.rows)]
        self.within: Ints = np.array(
            [i for at, part in fitted if part.within for i in range(at.start, at.stop)], int
        )
        self._cohort: _Study | None = None
        self._external: list[_Study] = []
        while fitted:
            table = fitted[0][1].external
            own = [(place, part) for place, part in fitted if _same(part.external, table)]
            fitted = [entry for entry in fitted if entry not in own]
            rows = reduce(union, [part.rows for _, part in own], own[0][1].rows)
            marks = [
                np.isin(rows, marked).astype(np.intp) for where, marked in patterns if _same(where, table)
            ]
            name = "cohort" if table is None else f"external {len(self._external)}"
            study = _Study(name, len(self.estimate), own, rows, crossed(np.zeros_like(rows), *marks)[0])
            if table is None:
                self._cohort = study
            else:
                self._external.append(study)

    @property
    def cohort_rows(self) -> Ints:
        return self._cohort.rows if self._cohort else np.zeros(0, dtype=np.intp)

    def cohort_influence(self) -> Floats:
        return self._cohort.influence() if self._cohort else np.zeros((0, len(self.estimate)))

    def replicated(self, replicates: Replicates) -> Floats:
        """A row for each replicate. Those from other studies stay."""
        params = self._repeated(len(replicates))

        def fill(refits: list[tuple[slice, Refitter]], block: slice) -> None:
            factors = replicates.factors[block]
            for place, refit in refits:
                params[block, place] = refit(factors)[0]

        # Small equations share the making of the factors. Large ones take turns in the memory.
        turns: list[list[tuple[slice, EstimatingEquations]]] = [[]]
        for place, part in self._cohort.parts if self._cohort else ():
            if len(part.rows) * len(part.estimate) > _LARGE:
                turns.append([(place, part)])
            else:
                turns[0].append((place, part))
        for turn in filter(None, turns):
            refits = [(place, part.refitter(replicates.group[part.rows])) for place, part in turn]
            side_by_side(partial(fill, refits), replicates.shares())
            refits.clear()
        return params

    def outside_covariance(self) -> Floats:
        """The covariance of the parameters that come from other studies, whose rows count as independent."""
        return sum((root.T @ root for _, root in self.outside_roots()), np.zeros((len(self.estimate),) * 2))

    def outside_roots(self) -> list[tuple[Ints, Floats]]:
        """For each other study, its rows and their influence, scaled so that its square is the covariance."""
        roots = [(s.rows, s.influence() * np.sqrt(len(s.rows) / (len(s.rows) - 1))) for s in self._external]
        for place, part in self._published:
            root = np.zeros((len(part.influence), len(self.estimate)))
            root[:, place] = part.influence
            roots.append((np.arange(len(root)), root))
        return roots

    def outside_shifts(self, count: int, seed: int) -> Floats:
        """Bootstrap deviations of the parameters that come from other studies."""
        draws = self._repeated(count)
        for study in self._external:
            study.resample(draws, seed, within=None, redraw=False)
        self._draw_published(draws, seed)
        return draws - self.estimate

    def impute(self, count: int, seed: int, parametric: bool) -> tuple[Floats, Counter[str]]:
        """One row of parameters per imputation, and the causes of any resamples drawn again."""
        draws, causes = self._repeated(count), Counter[str]()
        for study in self._studies:
            if parametric:
                study.draw_from_posterior(draws, seed)
            else:
                causes += study.resample(draws, seed, within=False, redraw=True)
        self._draw_published(draws, seed)
        return draws, causes

    def within_covariance(self) -> Floats:
        """The sandwich covariance of the `within` parameters."""
        influences = [study.influence()[:, self.within] for study in self._studies]
        return sum((influence.T @ influence for influence in influences), np.zeros((len(self.within),) * 2))

    def within_shifts(self, count: int, seed: int) -> Floats:
        """Deviations of the `within` parameters in inner resamples."""
        draws = self._repeated(count)
        for study in self._studies:
            study.resample(draws, seed, within=True, redraw=True)
        return draws - self.estimate

    @property
    def _studies(self) -> list[_Study]:
        return [self._cohort, *self._external] if self._cohort else self._external

    def _repeated(self, count: int) -> Floats:
        return np.tile(self.estimate, (count, 1))

    def _draw_published(self, draws: Floats, seed: int) -> None:
        for index, (place, part) in enumerate(self._published):
            normals = random_stream(seed, "published", index).standard_normal(draws[:, place].shape)
            draws[:, place] += normals @ part.influence


def _same(first: Table | None, second: Table | None) -> bool:
    return first is second or (first is not None and second is not None and first.frame.equals(second.frame))
