"""A model as the analyst specified it. Ladders and subgroups are variations of one of these."""

from dataclasses import dataclass, field, fields

from surveyrc.arrays import Mask
from surveyrc.caching import cached_property
from surveyrc.calibration.specification import Specification
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.estimation.imputing import Imputing
from surveyrc.estimation.model import Model
from surveyrc.estimation.requests import Requests
from surveyrc.formulas.formula import Formula
from surveyrc.solver.outcome_model import OutcomeModel

_NOT_FOR_THE_MODEL = {"model": False}


@dataclass(frozen=True, eq=False)
class Recipe:
    """The arguments of `Model.of`. `left_out` gives rows to leave out beside its own, by reason.

    `imputing` holds the options for missing data. Where there will be completed data sets, `incomplete` is
    the design as it was given, and `design` a stand-in with their rows.
    """

    formula: Formula
    design: SurveyDesign
    calibrations: tuple[Specification, ...]
    family: OutcomeModel
    mediator: str | None = None
    left_out: tuple[tuple[str, Mask], ...] = ()
    requests: Requests = field(default_factory=Requests)
    correction: str = "calibration"
    imputing: Imputing | None = field(default=None, metadata=_NOT_FOR_THE_MODEL)
    incomplete: SurveyDesign | None = field(default=None, metadata=_NOT_FOR_THE_MODEL)

    @cached_property
    def model(self) -> Model:
        """Checked against the data, with its calibrations fitted but not its outcome."""
        return Model.of(**{own.name: getattr(self, own.name) for own in fields(self) if not own.metadata})
