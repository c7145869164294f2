"""Each estimator and each costly design, on a cohort of any size. `work` gives what is timed."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import surveyrc as rc
from benchmarks.workload import COVARIATES, ENERGY, SEED, SURVIVAL, design, respondents

_RISK = f"high_risk ~ exposure + log(bmi) + {COVARIATES}"
_HAZARD = f"{SURVIVAL} ~ exposure + log(bmi) + {COVARIATES}"
_MEAN = f"systolic ~ exposure + {COVARIATES}"


def energy(**options: object) -> rc.Calibration:
    return rc.Calibration("exposure", ENERGY, repeat="energy_repeat", **options)


def recalled(food: str, name: str = "exposure", **options: object) -> rc.Calibration:
    return rc.Calibration(name, f"{food}_day1 ~ {COVARIATES}", repeat=f"{food}_day2", **options)


def logistic(survey: rc.Design, calibration: object = None, **options: object) -> object:
    return _fit(_RISK, survey, calibration or energy(), family="logistic", **options)


def cox(survey: rc.Design, **options: object) -> object:
    return _fit(_HAZARD, survey, energy(), family="cox", **options)


def _fit(*arguments: object, **options: object) -> object:
    return rc.fit(*arguments, **{"variance": "replicate", "seed": SEED, **options})


_DAILY = partial(recalled, "fibre", method="nci", weekend=["weekend1", "weekend2"])
_EPISODIC = partial(recalled, "fish", method="nci", weekend=["weekend1", "weekend2"], episodic=True)
_ASSUMED = f"log(energy_recall) ~ log(bmi) + {COVARIATES}"

ESTIMATORS: dict[str, Callable[[rc.Design], object]] = {
    "logistic": logistic,
    "cox": cox,
    "likelihood": partial(logistic, correction="likelihood"),
    "cox likelihood": partial(cox, correction="likelihood"),
    "imputed": partial(logistic, incomplete="impute"),
    "cox imputed": partial(cox, incomplete="impute"),
    "spline": lambda survey: logistic(survey, energy(spline=4)),
    "efficient": lambda survey: logistic(survey, energy(efficient=True)),
    "attenuation": lambda survey: logistic(survey, rc.Calibration("exposure", _ASSUMED, attenuation=0.3)),
    "blp": lambda survey: _fit(_MEAN, survey, recalled("fibre", method="blp")),
    "daily": lambda survey: _fit(_MEAN, survey, _DAILY()),
    "joint": lambda survey: _fit(f"{_MEAN} + fat", survey, [_DAILY(), recalled("fat", "fat", method="nci")]),
    "episodic": lambda survey: _fit(_MEAN, survey, _EPISODIC()),
    "distribution": lambda survey: rc.distribution(survey, energy(), by="sex"),
    "episodic distribution": lambda survey: rc.distribution(survey, _EPISODIC(), above=20, by="sex"),
    "ladder": partial(logistic, adjust="supplement", by="sex", categories=4, margins={"sex": True}),
    "periods": partial(cox, periods=[3], margins={"sex": True}, times=[5]),
    "no PSUs": logistic,
    "trimmed": logistic,
}


def prepare(folder: Path, size: int) -> None:
    """Simulating a large cohort takes memory too, so it is done in a process of its own."""
    respondents(size).write_parquet(folder / f"{size}.parquet")


def work(folder: Path, name: str, size: int, replicates: int) -> Callable[[], object]:
    cohort = pl.read_parquet(folder / f"{size}.parquet")
    if name.endswith("imputed"):
        stream = np.random.default_rng(SEED)
        for column, share in {"bmi": 0.1, "smoker": 0.05, "energy_recall": 0.05}.items():
            cohort = cohort.with_columns(pl.when(pl.Series(stream.random(len(cohort)) > share)).then(column))

    def estimated() -> object:
        survey = rc.Design(cohort, strata="stratum", weight="weight") if name == "no PSUs" else design(cohort)
        if name == "trimmed":
            survey = survey.trim(cohort["weight"].quantile(0.99))
        return ESTIMATORS[name](survey.bootstrap(replicates, seed=SEED))

    return estimated
