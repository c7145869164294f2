"""The built-in outcome models, and the names and objects that choose them."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from surveyrc import options
from surveyrc.arrays import Floats
from surveyrc.errors import DataError, SpecificationError, counted, listing
from surveyrc.families.cox import PartialLikelihood, time_ranks
from surveyrc.families.glm import Linear, Logistic, Poisson, QuasiLikelihood
from surveyrc.formulas.expressions import Expression
from surveyrc.linear_algebra import Span
from surveyrc.parallel import muted
from surveyrc.solver.likelihood import Likelihood
from surveyrc.solver.outcome_model import OutcomeData, OutcomeModel
from surveyrc.solver.solution import LikelihoodSolution, params_of

_STATSMODELS_FAMILIES = {
    "linear": "Gaussian",
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inverse_gaussian": "InverseGaussian",
    "negative_binomial": "NegativeBinomial",
}
_LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "inverse": "InversePower",
    "sqrt": "Sqrt",
}
_CANONICAL: dict[str, Callable[[Floats], Likelihood]] = {
    "gaussian": Linear,
    "binomial": Logistic,
    "poisson": Poisson,
}
_RATIOS_OF_MEANS = {"poisson": "rate ratio", "negative_binomial": "rate ratio", "binomial": "risk ratio"}
_OWN_LINKS = {"linear": "identity", "logistic": "logit", "poisson": "log", "cox": "log"}


class Family(ABC):
    """An `OutcomeModel` that also gives its likelihood, which opens the fast solvers to it."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def likelihood(self, data: OutcomeData) -> Likelihood: ...

    @abstractmethod
    def check(self, data: OutcomeData, response: Expression) -> None:
        """Refuses a response that the model cannot describe."""

    def solve(self, data: OutcomeData, weights: Floats) -> Floats:
        likelihood = self.likelihood(data)
        # Unweighted, so that a level whose weights are all zero shows as flat in place of being dropped.
        span = Span(likelihood.absorb(data.x, weights), np.ones(len(weights)))
        solution = None if span.dependency() else LikelihoodSolution.fit(likelihood, data, weights, span)
        return params_of(solution, data.x.shape[1])

    def scores(self, data: OutcomeData, weights: Floats, params: Floats) -> Floats:
        return self.likelihood(data).sandwich_parts(data.offset + data.x @ params, weights, data.x)[0]


@dataclass(frozen=True)
class Generalised(Family):
    """A generalised linear model. `statsmodels` is the family, unless the link is canonical."""

    distribution: str
    link: str
    statsmodels: Any = None
    binary: bool = False

    @property
    def name(self) -> str:
        if self.statsmodels is None:
            return {"gaussian": "linear", "binomial": "logistic", "poisson": "poisson"}[self.distribution]
        return f"{self.distribution} ({self.link} link)"

    @property
    def ratio(self) -> str | None:
        if self.link == "log":
            return _RATIOS_OF_MEANS.get(self.distribution, "ratio of means")
        return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(self.link)

    def likelihood(self, data: OutcomeData) -> Likelihood:
        if self.statsmodels is None:
            return _CANONICAL[self.distribution](data.y)
        return QuasiLikelihood(data.y, self.statsmodels, self._bounds)

    def check(self, data: OutcomeData, response: Expression) -> None:
        y, (low, high), text = data.y, self._bounds, response.text
        if y.ndim > 1 or data.strata is not None:
            raise SpecificationError(
                f'Surv() and strata() need family = "cox", but the family is {self.name}.'
            )
        if self.distribution == "binomial":
            if not (np.isin(y, (0, 1)) if self.binary else (y >= 0) & (y <= 1)).all():
                _refuse_coding(y, f"The outcome {text} of a {self.name} model", response)
        else:
            positive = self.distribution in ("gamma", "inverse_gaussian")
            if wrong := int(np.sum((y <= low) if positive else (y < low) | (y > high))):
                bound = "above 0" if positive else "at least 0"
                raise DataError(
                    f"The outcome {text} of a {self.name} model must be {bound}, but is not in "
                    f"{counted(wrong, 'row')}, such as {y.min():g}. If that is a code for missing, declare "
                    "it; otherwise choose another family."
                )
        if y.min() == y.max():
            raise DataError(f"The outcome {text} is {y[0]:g} in every analysed row. Check it and the domain.")

    @property
    def _bounds(self) -> tuple[float, float]:
        return {"gaussian": (-np.inf, np.inf), "binomial": (0.0, 1.0)}.get(self.distribution, (0.0, np.inf))


@dataclass(frozen=True)
class Cox(Family):
    ties: str = "efron"
    name = "cox"
    ratio = "hazard ratio"

    def likelihood(self, data: OutcomeData) -> Likelihood:
        return PartialLikelihood(data.y, data.strata, self.ties == "efron")

    def check(self, data: OutcomeData, response: Expression) -> None:
        text = response.text
        if data.y.ndim == 1:
            raise SpecificationError(
                f"A Cox model needs Surv(time, event) or Surv(start, stop, event) in place of {text}."
            )
        start, stop, event = data.y.T
        if not np.isin(event, (0, 1)).all():
            _refuse_coding(event, f"The event in {text}", response.arguments[-1])
        if not event.any():
            raise DataError(f"{text} has no event among the analysed rows. Check it and the domain.")
        if np.isinf(start[0]) and (wrong := int(np.sum(stop < 0))):
            raise DataError(
                f"The time in {text} is negative in {counted(wrong, 'row')}, such as {stop.min():g}. If that "
                "is a code for missing, declare it; otherwise leave those rows out with domain."
            )
        if wrong := int(np.sum(np.diff(time_ranks(data.y[:, :2])) <= 0)):
            entry, end, _ = (argument.text for argument in response.arguments)
            raise DataError(
                f"In {text}, stop is not after start in {counted(wrong, 'row')}. Correct the times, or leave "
                f'those rows out with the domain "{end} > {entry}".'
            )


def outcome_model(family: object, link: str | None = None, ties: str | None = None) -> OutcomeModel:
    """The model for a family's name, a statsmodels family or a user's own `OutcomeModel`."""
    if isinstance(family, str):
        family = options.choice("family", family, {*_OWN_LINKS, *_STATSMODELS_FAMILIES})
    if ties is not None and family != "cox":
        raise SpecificationError('ties applies only to family = "cox". Remove it.')
    if isinstance(family, str):
        return _named(family, None if link is None else options.choice("link", link, _LINKS), ties)
    if link is not None:
        raise SpecificationError("link applies only to a family given by name. Give it to the family itself.")
    if isinstance(family, type) and hasattr(family, "starting_mu"):
        family = family()
    if hasattr(family, "starting_mu"):
        return _from_statsmodels(family)
    if isinstance(family, type) or not isinstance(family, OutcomeModel):
        raise SpecificationError(
            f"family cannot be {family!r}. Give a name such as 'logistic', a statsmodels family, or an "
            "object with the members of OutcomeModel: name, ratio, solve and scores."
        )
    return family


def _named(name: str, link: str | None, ties: str | None) -> OutcomeModel:
    if name in _OWN_LINKS and link in (None, _OWN_LINKS[name]):
        if name == "cox":
            return Cox(options.choice("ties", "efron" if ties is None else ties, ("efron", "breslow")))
        distribution = {"linear": "gaussian", "logistic": "binomial"}.get(name, name)
        return Generalised(distribution, _OWN_LINKS[name], binary=name == "logistic")
    if name not in _STATSMODELS_FAMILIES:
        raise SpecificationError(
            f'A {name} model has no {link} link. For a 0/1 outcome, use family = "binomial".'
        )
    from statsmodels.genmod import families
    from statsmodels.tools.sm_exceptions import DomainWarning

    given = {"link": getattr(families.links, _LINKS[link])()} if link else {}
    try:
        with muted(DomainWarning):
            return _from_statsmodels(getattr(families, _STATSMODELS_FAMILIES[name])(**given))
    except ValueError:
        raise SpecificationError(
            f"The {name} family does not take the {link} link. Choose another."
        ) from None


def _from_statsmodels(family: Any) -> Generalised:
    kind, link_kind = type(family).__name__, type(family.link).__name__.lower()
    distribution = {known: name for name, known in _STATSMODELS_FAMILIES.items()}.get(kind, kind.lower())
    link = {known.lower(): name for name, known in _LINKS.items()}.get(link_kind, link_kind)
    canonical = (distribution, link) in (("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log"))
    return Generalised(distribution, link, None if canonical else family)


def _refuse_coding(values: Floats, subject: str, variable: Expression) -> NoReturn:
    raise DataError(
        f"{subject} must be 0 or 1, but holds {listing(np.unique(values).tolist(), most=8)}. Declare any "
        f"codes for missing, then write I({ast.unparse(variable.node)} == k), where k is the code for yes."
    )
