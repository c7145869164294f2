"""surveyrc's other paths, and its growth with the rows. Each function returns the work to time."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import surveyrc as rc
from benchmarks.workload import COVARIATES, ENERGY, REPLICATES, SEED, SURVIVAL, design, respondents
from surveyrc.analysis_file.preparation import prepared_from
from surveyrc.analysis_file.running import results_of
from surveyrc.parallel import Workers

Work = Callable[[], object]

_PLAIN = f"high_risk ~ log(energy_recall) + log(bmi) + {COVARIATES}"
_ALIGNED = f"high_risk ~ energy + log(bmi) + {COVARIATES}"
_NON_ALIGNED = f"high_risk ~ energy + {COVARIATES}"


def supplied(decimals: int | None = None) -> Work:
    cohort = respondents()
    weights = _bootstrap(cohort).replicate_weights().drop("weight")
    released = cohort.hstack(weights if decimals is None else weights.select(pl.all().round(decimals)))
    return lambda: _fit(
        _PLAIN, rc.Design(released, weight="weight").supplied(prefix="repwt", scale=1 / (REPLICATES - 1))
    )


def nonresponse() -> Work:
    sample = rc.simulation.simulate_cohort(SEED)

    def work() -> rc.Fit:
        adjusted = design(sample, "base_weight").nonresponse("responded", classes=["centre", "age_group"])
        return _fit(_PLAIN, adjusted.bootstrap(REPLICATES, seed=SEED))

    return work


def wide() -> Work:
    cohort, stream = respondents(), np.random.default_rng(SEED)
    noise = {f"z{number}": stream.normal(size=len(cohort)) for number in range(29)}
    cohort = cohort.with_columns(**noise)
    return lambda: _fit(" + ".join([_PLAIN, *noise]), _bootstrap(cohort))


def calibrated(formula: str, replicates: bool, size: int = 16_415, **options: object) -> Work:
    cohort = respondents(size)
    energy = rc.Calibration("energy", ENERGY, repeat="energy_repeat", spline=options.pop("spline", None))
    return lambda: _fit(formula, _bootstrap(cohort) if replicates else design(cohort), energy, **options)


def scale(size: int) -> Work:
    return calibrated(_NON_ALIGNED, True, size, variance=rc.MultipleImputation(25))


def computing(path: Path, threads: int) -> Work:
    """An analysis file's work once its data are read and its design is made."""
    prepared, workers = prepared_from(path, None, None), Workers(threads)

    def work() -> rc.Results:
        with workers.in_charge():
            return results_of(*prepared, workers)

    return work


def unlocked(threads: int) -> Work:
    """What the machine itself gains from a second thread: arithmetic that frees the interpreter's lock."""

    def arithmetic(_: int) -> None:
        values = np.linspace(0, 1, 60_000)
        for _ in range(100):
            np.exp(values) @ values

    return lambda: Workers(threads).map(arithmetic, range(24))


PATHS: dict[str, Callable[[], Work]] = {
    "supplied": supplied,
    "rounded": partial(supplied, 2),
    "nonresponse": nonresponse,
    "wide": wide,
    "aligned": partial(calibrated, _ALIGNED, True, mediator="log(bmi)"),
    "non-aligned": partial(scale, 16_415),
    "replicate": partial(calibrated, _NON_ALIGNED, True, variance="replicate"),
    "linearised": partial(calibrated, _NON_ALIGNED, False),
    "cox": partial(calibrated, f"{SURVIVAL} ~ energy + {COVARIATES}", False, family="cox"),
    "spline": partial(calibrated, _ALIGNED, False, spline=4),
    "sandwich": partial(calibrated, _ALIGNED, False, mediator="log(bmi)", variance="sandwich"),
}


def _bootstrap(cohort: pl.DataFrame) -> rc.Design:
    return design(cohort).bootstrap(REPLICATES, seed=SEED)


def _fit(*arguments: object, family: str = "logistic", **options: object) -> rc.Fit:
    return rc.fit(*arguments, family=family, seed=SEED, **options)
