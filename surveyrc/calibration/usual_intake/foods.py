"""A fitted model of daily or episodic intake, as a calibration uses, checks and shows it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.calibration.regression import Regression
from surveyrc.calibration.usual_intake.amount import AmountModel
from surveyrc.calibration.usual_intake.box_cox import transformed
from surveyrc.calibration.usual_intake.intake import (
    Daily,
    IntakeDistribution,
    Ratio,
    daily,
    daily_given_recalls,
    episodic,
    episodic_given_recalls,
)
from surveyrc.calibration.usual_intake.mixed_model import NO_VARIANCE, MixedModel, shared
from surveyrc.calibration.usual_intake.series import FEWEST_REPEATED, Series
from surveyrc.calibration.usual_intake.two_part import TwoPartModel
from surveyrc.errors import EstimationError, counted

_ENOUGH_REPEATED = 50
_MOST_ZEROS = 0.05
_WIDER = "Widen the domain, or fit on the whole cohort with whole_cohort."


class InfiniteIntakeError(EstimationError):
    """Under a negative power, a large enough person effect means an infinite intake."""

    def __init__(self, series: Series, power: float) -> None:
        self.series, self.cause = (
            series,
            (
                f"The Box-Cox power of {series.name} is {power:.2f}, at which the model allows infinite "
                "intakes"
            ),
        )
        super().__init__(f"{self.cause}. Give box_cox = 0.")


class Food(ABC):
    """`power` is the estimate's. Nodes and distributions are for the target rows."""

    model: MixedModel
    power: float

    @abstractmethod
    def given_recalls(self, params: Floats, people: Ints | slice) -> tuple[Floats, Floats]:
        """Usual intakes (people by nodes) and their probabilities."""

    @abstractmethod
    def given_covariates(self, params: Floats) -> IntakeDistribution: ...

    @abstractmethod
    def shown(self, params: Floats) -> dict[str, float]:
        """The parameters by name, for the transform of the recalls in their own units."""

    @abstractmethod
    def residuals(self) -> dict[str, Floats]: ...

    @abstractmethod
    def warnings(self) -> Iterator[str]: ...

    def reliability(self) -> float | None:
        return None


class DailyFood(Food):
    """The first series, or with a `count` of two, `multiple` times its ratio to the second."""

    model: AmountModel

    def __init__(self, series: Sequence[Series], model: AmountModel, count: int, multiple: float) -> None:
        self._series, self.model, self._own, self._multiple = series, model, range(count), multiple
        self._theirs, self._fitted = [own.target for own in series], model.unpack(model.estimate)
        self.power = self._fitted.powers[0]
        for index in self._own:
            means = self._theirs[index].baseline(self._fitted.coefficients[index])
            amount = daily(self._fitted, self._theirs, index)
            _check_bounded(series[index], amount, means, self._fitted.between[index, index])

    def given_recalls(self, params: Floats, people: Ints | slice) -> tuple[Floats, Floats]:
        readings = [own.of(people) for own in self._theirs]
        (first, *second), probabilities = daily_given_recalls(self.model.unpack(params), readings, self._own)
        return self._multiple * first / second[0] if second else first, probabilities

    def given_covariates(self, params: Floats) -> IntakeDistribution:
        found, count = self.model.unpack(params), len(self._own)
        first, *second = (daily(found, self._theirs, index) for index in self._own)
        means = np.column_stack([self._theirs[i].baseline(found.coefficients[i]) for i in self._own])
        intake = Ratio(first, second[0], self._multiple) if second else first
        return IntakeDistribution(intake, means, found.between[:count, :count])

    def shown(self, params: Floats) -> dict[str, float]:
        found, shown = self.model.unpack(params), dict[str, float]()
        for index in self._own:
            own, variances = self._series[index], (found.between[index, index], found.within[index, index])
            amounts = _amounts(own, found.coefficients[index], found.powers[index], *variances)
            prefix = f"{own.name}: " if len(self._own) > 1 else ""
            shown |= {prefix + name: value for name, value in amounts.items()}
        for effect, covariance in (("u", found.between), ("e", found.within)):
            for index, other in enumerate(self._series[1:], 1):
                shown[f"corr({effect}) with {other.name}"] = _correlation(covariance, index)
        return shown

    def residuals(self) -> dict[str, Floats]:
        residuals = self._fitted.residuals([own.fitted for own in self._series])
        return {self._series[index].name: residuals[index] for index in self._own}

    def reliability(self) -> float | None:
        return self._fitted.reliability(self._theirs) if len(self._own) == 1 else None

    def warnings(self) -> Iterator[str]:
        for own in self._series[: len(self._own)]:
            recalls = own.fitted.values
            zeros, taken = int(np.sum(recalls == 0)), np.isfinite(recalls)
            if zeros > _MOST_ZEROS * taken.sum():
                yield (
                    f"{zeros / taken.sum():.1%} of the recalls of {own.name} are zero ({zeros:,}), and each "
                    "was set to half the smallest positive one. With so many, usual intake is distorted. "
                    "For a food that is not eaten daily, give episodic = true."
                )
            yield from _about_repeats(own, int(np.sum(taken.sum(axis=0) > 1)), "two recalls")


class EpisodicFood(Food):
    model: TwoPartModel

    def __init__(self, series: Series, like: Regression) -> None:
        assert series.scale is not None
        self._series, recalls, what = series, series.fitted.values, like.what
        self._repeated = int(np.sum(np.sum(recalls > 0, axis=0) > 1))
        if not (recalls == 0).any():
            raise EstimationError(f"In {what}, no recall is zero, so it is not episodic. Remove episodic.")
        if self._repeated < FEWEST_REPEATED:
            raise EstimationError(
                f"In {what}, {counted(self._repeated, 'person has', 'people have')} two days with some "
                f"{series.name}: too few to tell how amounts vary from day to day. It takes "
                f"{FEWEST_REPEATED}, and better {_ENOUGH_REPEATED}. {_WIDER} Or merge it with similar foods."
            )
        self.model = shared(
            TwoPartModel,
            what,
            like.rows,
            series.fitted,
            series.scale,
            like.weights,
            series.covariates,
            like.levels or {},
        )
        self._fitted = found = self.model.unpack(self.model.estimate)
        self.power = found.power
        if (np.diag(found.between) < NO_VARIANCE * np.array([found.within, 1])).all():
            raise EstimationError(
                f"In {what}, both variances between people are estimated at zero: given the covariates, one "
                f"day's {series.name} does not predict another's. So usual intake is not identified. Check "
                f"that the recalls are matched by person. {_WIDER}"
            )
        amount = episodic(found, series.target).amount
        _check_bounded(series, amount, series.target.baseline(found.amount), found.between[0, 0])

    def given_recalls(self, params: Floats, people: Ints | slice) -> tuple[Floats, Floats]:
        return episodic_given_recalls(self.model.unpack(params), self._series.target.of(people))

    def given_covariates(self, params: Floats) -> IntakeDistribution:
        found, theirs = self.model.unpack(params), self._series.target
        means = np.column_stack([theirs.baseline(found.amount), theirs.baseline(found.probability)])
        return IntakeDistribution(episodic(found, theirs), means, found.between)

    def shown(self, params: Floats) -> dict[str, float]:
        found, own = self.model.unpack(params), self._series
        amounts = _amounts(own, found.amount, found.power, found.between[0, 0], found.within)
        logits = own.named(found.probability) | {"var(v)": found.between[1, 1]}
        return {
            **{f"amount: {name}": value for name, value in amounts.items()},
            **{f"probability: {name}": value for name, value in logits.items()},
            "corr(u, v)": _correlation(found.between, 1),
        }

    def residuals(self) -> dict[str, Floats]:
        return {self._series.name: self._fitted.residuals(self._series.fitted)}

    def warnings(self) -> Iterator[str]:
        yield from _about_repeats(self._series, self._repeated, "two positive days")
        between = self._fitted.between
        if 1 - (correlation := _correlation(between, 1)) ** 2 < 1e-4 or not np.diag(between).all():
            yield (
                f"In {self.model.what}, the correlation between how often and how much people eat is "
                f"estimated at its bound, {np.sign(correlation):+.0f}: one of them has no variance of its "
                "own between people. The data cannot separate the two, so the spread of usual intake is "
                f"doubtful and its intervals may be too short. {_WIDER}"
            )


def _about_repeats(series: Series, count: int, what: str) -> Iterator[str]:
    if count < _ENOUGH_REPEATED:
        yield (
            f"For {series.name}, only {count} people have {what}. With fewer than {_ENOUGH_REPEATED}, the "
            f"day-to-day variance is poorly known and the intervals may be too short. {_WIDER}"
        )


def _check_bounded(series: Series, amount: Daily, means: Floats, variance: float) -> None:
    if amount.power < 0 and not np.isfinite(amount(np.array(means.max() + 8 * np.sqrt(variance)))):
        raise InfiniteIntakeError(series, amount.power)


def _amounts(
    series: Series, coefficients: Floats, power: float, between: float, within: float
) -> dict[str, float]:
    assert series.scale is not None
    stretch = series.scale.unit**power
    shown = series.named(stretch * coefficients)
    shown["Intercept"] += float(transformed(np.log(np.array(series.scale.unit)), power))
    estimated = {"box_cox": power} if series.scale.power is None else {}
    return shown | estimated | {"var(u)": stretch**2 * between, "var(e)": stretch**2 * within}


def _correlation(covariance: Floats, other: int) -> float:
    return float(covariance[0, other] / np.sqrt(covariance[0, 0] * covariance[other, other] + 1e-300))
