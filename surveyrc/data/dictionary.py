"""Data dictionaries: finding them, and checking what they say."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from surveyrc import options
from surveyrc.data.calendar import Calendar, Cycle, OtherWeights
from surveyrc.data.labels import Code, Origin, Variable
from surveyrc.data.values import folded, spelling_groups
from surveyrc.errors import SpecificationError, listing, suggest
from surveyrc.files import PathLike, read_toml

FORMAT_VERSION = 1

_TOP_KEYS = ("format_version", "title", "source", "design", "variables")
_DESIGN_KEYS = ("strata", "psu", "weight", "fpc", "missing_weights", "cycles")
_VARIABLE_KEYS = (
    "label",
    "unit",
    "levels",
    "reference",
    "missing",
    "range",
    "instrument",
    "weights",
    "cycles",
    "other_weights",
)
_TELLING_COLUMNS = {
    "hchs": {"strat", "psu_id", "weight_final_norm_overall"},
    "nhanes": {"sdmvstra", "sdmvpsu"},
    "simulated": {"stratum", "psu", "weight", "energy_recall", "true_energy"},
}


@dataclass(frozen=True)
class Entry:
    """What a dictionary says about one column. The reference is the first of `variable.levels`."""

    variable: Variable
    missing: tuple[Code, ...] = ()
    range: tuple[float, float] | None = None
    instrument: str | None = None
    weights: tuple[str, ...] = ()


UNDESCRIBED = Entry(Variable())


@dataclass(frozen=True)
class Dictionary:
    name: str
    title: str
    design: Mapping[str, str]
    entries: Mapping[str, Entry]

    def entry(self, column: str) -> Entry:
        """A column that two joined files both hold is numbered, and shares its namesake's entry."""
        names = (column, re.sub(r" \(\d+\)$", "", column))
        return next(filter(None, (self._by_folded_name.get(folded(name)) for name in names)), UNDESCRIBED)

    @cached_property
    def _by_folded_name(self) -> dict[str, Entry]:
        return {folded(name): entry for name, entry in self.entries.items()}

    def origins(self, column: str) -> tuple[Origin, ...]:
        """How a column was collected, from its own entry or else from a pattern such as DR1T*."""
        name = folded(re.sub(r" \(\d+\)$", "", column))  # A column that two joined files hold is numbered.
        found = [
            entry for key, entry in self._telling if key == name or ("*" in key and fnmatchcase(name, key))
        ]
        instrument = next((entry.instrument for entry in found if entry.instrument), None)
        weights = next((entry.weights for entry in found if entry.weights), ())
        return (Origin(column, instrument, weights),) if found or name in self._weights else ()

    @cached_property
    def _telling(self) -> list[tuple[str, Entry]]:
        """Names before patterns."""
        pairs = [(key, e) for key, e in self._by_folded_name.items() if e.instrument or e.weights]
        return sorted(pairs, key=lambda pair: "*" in pair[0])

    @cached_property
    def _weights(self) -> set[str]:
        named = (weight for _, entry in self._telling for weight in entry.weights)
        return set(map(folded, [self.design.get("weight", ""), *named]))


def shipped_dictionaries() -> list[str]:
    return sorted(path.stem for path in _folder().glob("*.toml"))


def guess_dictionary(columns: Iterable[str]) -> str | None:
    """The name of the shipped dictionary whose study these columns come from, if there is one."""
    present = set(map(folded, columns))
    return next((name for name, telling in _TELLING_COLUMNS.items() if telling <= present), None)


def load_dictionary(name: PathLike) -> Dictionary:
    """A shipped dictionary by its name, or the user's own by its path."""
    if not isinstance(name, str | os.PathLike):
        raise SpecificationError(f"dictionary must be a name or a path, not {name!r}.")
    shipped = shipped_dictionaries()
    if isinstance(name, str) and name.strip().lower() in shipped:
        return _shipped(name.strip().lower())
    if isinstance(name, str) and name.isidentifier() and not os.path.isfile(name):  # noqa: PTH113
        raise SpecificationError(f"There is no dictionary {name!r}. {suggest(name, shipped)} Or give a path.")
    path = Path(name)
    document = read_toml(path)
    try:
        return _dictionary(path.stem, document)
    except SpecificationError as error:
        raise SpecificationError(f"In the dictionary {name}: {error}") from None


@cache
def _shipped(name: str) -> Dictionary:
    return _dictionary(name, read_toml(_folder() / f"{name}.toml"))


def codes(option: str, value: object) -> tuple[Code, ...]:
    """One code or a list of them. A code is a number or some text."""
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(_code(option, item) for item in listed)


def _folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "data_dictionaries"
    return installed if installed.is_dir() else package.parent / "data_dictionaries"


def _dictionary(name: str, document: dict[str, Any]) -> Dictionary:
    version = options.whole_number("format_version", document.get("format_version", FORMAT_VERSION), 1)
    if version > FORMAT_VERSION:
        raise SpecificationError(f"format_version {version} needs a newer surveyrc. Upgrade it.")
    _table("the top level", document, _TOP_KEYS)
    design = _table("[design]", document.get("design", {}), _DESIGN_KEYS)
    variables = _table("[variables]", document.get("variables", {}))
    if alike := spelling_groups(variables):
        raise SpecificationError(f"[variables] has both {alike[0][0]!r} and {alike[0][1]!r}. Keep one.")
    return Dictionary(
        name,
        options.text("title", document.get("title", name)),
        {role: options.text(f"design.{role}", column) for role, column in design.items()},
        {column: _entry(f"variables.{column}", entry) for column, entry in variables.items()},
    )


def _entry(where: str, value: object) -> Entry:
    entry = _table(f"[{where}]", value, _VARIABLE_KEYS)
    label, unit, instrument = (
        options.text(f"{where}.{key}", entry[key]) if key in entry else None
        for key in ("label", "unit", "instrument")
    )
    levels = _levels(f"{where}.levels", entry.get("levels", {}))
    if "reference" in entry:
        reference = _code(f"{where}.reference", entry["reference"])
        chosen = [code for code in levels if code == reference]
        chosen = chosen or [code for code, text in levels.items() if text == str(entry["reference"])]
        if not chosen:
            known = suggest(str(reference), levels.values()) or "List the levels."
            raise SpecificationError(f"{where}.reference is {reference!r}, which is not a level. {known}")
        levels = {chosen[0]: levels[chosen[0]]} | levels
    missing = codes(f"{where}.missing", entry.get("missing", []))
    if both := [code for code in missing if code in levels]:
        raise SpecificationError(f"{where} lists {listing(both)} as a level and as missing. Choose one.")
    weights = options.names(f"{where}.weights", entry["weights"]) if "weights" in entry else ()
    return Entry(
        Variable(label, unit, levels, calendar=_calendar(where, entry)),
        missing,
        _range(f"{where}.range", entry.get("range")),
        instrument,
        weights,
    )


def _calendar(where: str, entry: dict[str, Any]) -> Calendar | None:
    cycles = {}
    for code, value in _table(f"{where}.cycles", entry.get("cycles", {})).items():
        cycle = _table(place := f"{where}.cycles.{code}", value, ("label", "years", "overlaps", "caution"))
        cycles[str(_code(place, code))] = Cycle(
            options.text(f"{place}.label", cycle.get("label", code)),
            options.number(f"{place}.years", cycle.get("years"), above=0),
            tuple(map(str, codes(f"{place}.overlaps", cycle.get("overlaps", [])))),
            options.text(f"{place}.caution", cycle["caution"]) if "caution" in cycle else None,
        )
    others, place, listed = [], f"{where}.other_weights", entry.get("other_weights", [])
    for value in listed if isinstance(listed, list) else [listed]:
        other = _table(place, value, ("cycles", "names"))
        names = _table(f"{place}.names", other.get("names"))
        others.append(
            OtherWeights(
                tuple(map(str, codes(f"{place}.cycles", other.get("cycles")))),
                {usual: options.text(f"{place}.names.{usual}", name) for usual, name in names.items()},
            )
        )
    sharing = [code for other in others for code in other.cycles]
    overlapped = [code for cycle in cycles.values() for code in cycle.overlaps]
    if unknown := [code for code in (*sharing, *overlapped) if code not in cycles]:
        raise SpecificationError(f"{where} refers to the cycle {listing(unknown)}. List it under cycles.")
    if repeated := [code for code, count in Counter(sharing).items() if count > 1]:
        raise SpecificationError(f"{place} has the cycle {listing(repeated)} more than once. Keep one.")
    return Calendar(cycles, tuple(others)) if cycles else None


def _levels(where: str, value: object) -> dict[Code, str]:
    """A table of codes and their labels, or a list of values that are their own labels."""
    if isinstance(value, list):
        pairs = [(code, str(code).strip()) for code in value]
    else:
        pairs = [
            (code, options.text(f"{where}.{code}", label)) for code, label in _table(where, value).items()
        ]
    parsed = [_code(where, code) for code, _ in pairs]
    if any(isinstance(code, str) for code in parsed):
        parsed = [str(code).strip() for code, _ in pairs]
    for names in (parsed, [label for _, label in pairs]):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise SpecificationError(f"{where} has {listing(repeated)} more than once. Keep one.")
    return {code: label for code, (_, label) in zip(parsed, pairs, strict=True)}


def _code(option: str, value: object) -> Code:
    """TOML's keys are always text, so text that spells a number is that number."""
    if isinstance(value, str) and not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", value.strip(), re.ASCII):
        return value.strip()
    number = options.number(option, float(value) if isinstance(value, str) else value)
    return int(number) if number.is_integer() else number


def _range(where: str, value: object) -> tuple[float, float] | None:
    match value:
        case None:
            return None
        case [int() | float() as low, int() | float() as high] if low <= high:
            return low, high
    raise SpecificationError(
        f"{where} must be [least, greatest], such as [0, 120] or [0, inf], not {value!r}."
    )


def _table(where: str, value: object, keys: tuple[str, ...] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise SpecificationError(f"{where} must be a table of keys and values, not {value!r}.")
    for key in value:
        if keys is not None and key not in keys:
            raise SpecificationError(f"{where} has an unknown key {key!r}. {suggest(key, keys)}")
    return value
