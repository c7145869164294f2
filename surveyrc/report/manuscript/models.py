"""How a manuscript names its models, and what it says that each is adjusted for."""

import re
from collections.abc import Iterable, Iterator, Mapping

from surveyrc.formulas.columns import INTERCEPT
from surveyrc.report.text import wording
from surveyrc.report.text.blocks import Note
from surveyrc.report.text.effects import TOO_SMALL, caveats, failed_checks
from surveyrc.report.text.incomplete import imputed_fact
from surveyrc.results.collection import ResultsValues
from surveyrc.results.fit import FitValues


def ladders(fits: Mapping[str, FitValues]) -> dict[str, dict[str, FitValues]]:
    """NAME.1, NAME.2 and so on together under NAME, and every other model alone under its own name."""
    found: dict[str, dict[str, FitValues]] = {}
    for name, fit in fits.items():
        stem, _, step = name.rpartition(".")
        climbs = step == str(len(found.get(stem, ())) + 1) and f"{stem}.2" in fits and stem not in fits
        found.setdefault(stem if climbs else name, {})[name] = fit
    return found


def model_names(fits: Mapping[str, FitValues]) -> dict[str, FitValues]:
    """The steps of a lone ladder are "Model 1", "Model 2" and so on. Other models keep their names."""
    if len(fits) > 1 and len(ladders(fits)) == 1:
        return {f"Model {step}": fit for step, fit in enumerate(fits.values(), 1)}
    return dict(fits)


def of_model(results: ResultsValues, name: str) -> str:
    """The end of the title of a table of one model, where there are others."""
    if len(results.fits) == 1:
        return ""
    named = dict(zip(results.fits, model_names(results.fits), strict=True))[name]
    return f" ({'model ' * (named == name)}{named})"


def variable_label(part: str, labels: Mapping[str, str]) -> str:
    """The label of the variable behind one of a term's factors: "Sex" for sex[T.Female]."""
    column = re.fullmatch(r"(.+?)\[(?:T\.)?(.*)\]", part)
    if column is None:
        return labels.get(part, part)
    if part not in labels:
        return re.sub(r"^C\(([^,()]+).*\)$", r"\1", column[1])
    label, level = labels[part], f": {column[2]}"
    return label.removesuffix(level) if label.endswith(level) else label.partition(": ")[0]


def covariates(fit: FitValues) -> list[str]:
    own = {INTERCEPT, fit.mediator, *(term for terms in fit.exposure_terms.values() for term in terms)}
    terms = [
        " x ".join(variable_label(part, fit.labels) for part in wording.factors(term))
        for term in fit.layout.terms
        if term not in own
    ]
    strata = [f"strata of {inside}" for inside in re.findall(r"\bstrata\(([^()]*)\)", fit.formula)]
    return list(dict.fromkeys(terms + strata))


def adjustments(fits: Mapping[str, FitValues]) -> Iterator[str]:
    """A sentence for each model. One that extends the model before it names only what it adds."""
    earlier: tuple[str, list[str]] = ("", [])
    earlier_exposures: list[str] = []
    for name, fit in fits.items():
        own, subject = covariates(fit), name if len(fits) > 1 else "The model"
        exposures = list(fit.exposure_terms)
        further = exposures if earlier_exposures and set(earlier_exposures) < set(exposures) else []
        added = [x for x in own if x not in earlier[1]] + [x for x in further if x not in earlier_exposures]
        if earlier[1] and set(earlier[1]) <= set(own) and added:
            sentence = f"{subject} is {earlier[0]} plus {_listed(added)}."
        else:
            sentence = (
                f"{subject} is adjusted for {_listed(own)}." if own else f"{subject} has no covariates."
            )
        if len(exposures) > 1 and exposures != earlier_exposures:
            sentence += f" Its exposures, {wording.joined(exposures)}, are adjusted for each other."
        yield sentence
        earlier, earlier_exposures = (name, own), exposures


def _listed(labels: list[str]) -> str:
    return "; ".join(labels) if any("," in label for label in labels) else wording.joined(labels)


def cautions(fit: FitValues) -> Iterator[Note]:
    """What must stand under every table of a model's estimates, since each may be copied out alone."""
    yield from (Note(text, alert=True) for text in (*dict.fromkeys(failed_checks(fit)), *caveats(fit)))
    if not fit.uncertainty.carries_calibration:
        yield Note(TOO_SMALL, alert=True)


def imputed_notes(fit: FitValues, one_subgroup: bool = False) -> Iterator[Note]:
    if fit.incomplete:
        includes = "With the other subgroups, includes" if one_subgroup else "Includes"
        yield Note(f"{includes} {imputed_fact(fit.incomplete)} by Rubin's rules, assuming missing at random.")


def gathered(notes: Mapping[str, Iterable[Note]]) -> list[Note]:
    """Each of the models' notes once, with the names of those it is about unless it is about all."""
    about: dict[Note, dict[str, None]] = {}
    for name, own in notes.items():
        for note in own:
            about.setdefault(note, {})[name] = None
    return [
        note if len(names) == len(notes) else Note(f"{wording.joined(list(names))}: {note.text}", note.alert)
        for note, names in about.items()
    ]
