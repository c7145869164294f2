"""Prints the benchmark's tables. It fails if a peer's answer differs, never on a time."""

import argparse
import os
import platform
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

from benchmarks.measure import Measured, disagreement, measure

AGREEMENT = 1e-4
PEERS = {
    "svy": "svy",
    "statsmodels": "statsmodels, warm-started loop",
    "numpy": "numpy Newton, warm-started loop",
    "floor": "The floor: one exp and two matrix products per fit",
}
PATHS = {
    "supplied": "1,000 supplied columns",
    "rounded": "1,000 supplied columns, rounded so that every row differs",
    "nonresponse": "1,000 replicates with non-response redone",
    "wide": "1,000 replicates of a 40-column model",
    "aligned": "Aligned, with a mediator: 500 imputations by 1,000 replicates",
    "non-aligned": "Non-aligned: 25 imputations by 1,000 replicates",
    "replicate": "Non-aligned: all stages refitted in 1,000 replicates",
    "linearised": "Non-aligned: 500 imputations, linearised",
    "cox": "Non-aligned Cox: 500 imputations, linearised",
    "spline": "Spline with 4 knots: 500 imputations, linearised",
    "sandwich": "Sandwich, with a mediator",
}
ESTIMATORS = {
    "logistic": "Logistic, plain calibration",
    "cox": "Cox, plain calibration",
    "likelihood": "Logistic, likelihood correction",
    "cox likelihood": "Cox, likelihood correction",
    "imputed": "Logistic, 20 imputed data sets",
    "spline": "Spline with 4 knots",
    "efficient": "Efficient calibration",
    "attenuation": "Assumed attenuation",
    "blp": "Best linear predictor",
    "daily": "Usual intake of a daily food",
    "joint": "Two daily foods jointly",
    "episodic": "Usual intake of an episodic food",
    "distribution": "Distribution, from a biomarker",
    "episodic distribution": "Distribution of an episodic food",
    "ladder": "Ladder with subgroups, categories and margins",
    "periods": "Cox with two periods and survival",
}
COSTS = {
    "likelihood/logistic": ESTIMATORS["likelihood"],
    "cox likelihood/cox": ESTIMATORS["cox likelihood"],
    "imputed/logistic": ESTIMATORS["imputed"],
    "cox imputed/cox": "Cox, 20 imputed data sets",
}
DESIGNS = {"logistic": "PSUs", "no PSUs": "No PSUs", "trimmed": "PSUs, with trimmed weights"}
COHORT, SIZES = 16_415, (50_000, 500_000)


@cache
def child(folder: str, *words: object) -> Measured | None:
    return measure(sys.executable, "-m", "benchmarks.child", folder, *words)


@cache
def r_survey(folder: str, family: str) -> Measured | None:
    return measure("Rscript", Path(__file__).with_name("survey.R"), folder, family)


@cache
def r_nhanes(folder: str, mode: str) -> Measured | None:
    return measure("Rscript", Path(__file__).with_name("nhanes.R"), folder, mode)


def cohort(folder: str, size: int) -> int:
    child(folder, "cohort", size)
    return size


def heading(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{' --- |' * len(names)}")


def line(*cells: object) -> None:
    print(
        f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells)} |",
        flush=True,
    )


def row(name: str, own: Measured | None, base: Measured | None, *more: str) -> None:
    cells = ["absent", "", ""]
    if own:
        ratio = own.seconds / base.seconds if base else None
        cells = [f"{own.seconds:.3g}", f"{ratio:.3g}" if ratio else "absent", f"{own.megabytes:,.0f}"]
    line(name, *cells, *more)


def peers(folder: str) -> None:
    gaps = []
    for family in ("logistic", "cox"):
        heading(f"One {family} model, 1,000 replicates", "Seconds", "Times surveyrc", "Peak MB", "Gap in SE")
        ours = child(folder, "peer", family)
        row("surveyrc", ours, ours, "")
        others = {"R survey": partial(r_survey, folder, family)}
        if family == "logistic":
            others |= {label: partial(child, folder, "peer", name) for name, label in PEERS.items()}
        for label, run in others.items():
            theirs = run()
            compared = theirs is not None and theirs.se is not None
            gaps += [disagreement(ours, theirs)] if compared else []
            row(label, theirs, ours, f"{gaps[-1]:.0e}" if compared else "")
    if not all(gap <= AGREEMENT for gap in gaps):
        sys.exit(f"A peer's answer is more than {AGREEMENT} standard errors from surveyrc's.")


def processes(folder: str) -> None:
    child(folder, "nhanes")
    heading("`surveyrc run --json`, whole process", "Seconds", "Share of R's", "Peak MB", "R's seconds")
    start = (sys.executable, "-c", "from surveyrc.cli import main; main()")
    for name, peer in {
        "energy_mi": partial(r_survey, folder, "logistic"),
        "potassium_mi": partial(r_survey, folder, "logistic"),
        "paper_mortality": partial(r_nhanes, folder, "mortality"),
        "intake_sodium": partial(r_nhanes, folder, "nlme"),
        "intake_alcohol": partial(r_nhanes, folder, "nlme"),
    }.items():
        runs = [measure(*start, "run", Path(folder, f"{name}.toml"), "--json") for _ in range(5)]
        row(
            name,
            sorted(runs, key=lambda run: run.seconds)[2],
            theirs := peer(),
            theirs.seconds if theirs else "",
        )


def threads(folder: str) -> None:
    child(folder, "nhanes")
    heading("Computing alone", "One thread, seconds", "Two threads", "Gain")
    for name in ("energy_mi", "unlocked", "intake_alcohol"):
        found = child(folder, "threads", name)
        line(
            "Plain arithmetic, for comparison" if name == "unlocked" else name,
            found.base,
            found.seconds,
            found.base / found.seconds,
        )


def paths(folder: str) -> None:
    heading("Path", "Seconds", "Times surveyrc's one logistic model", "Peak MB")
    for name, label in PATHS.items():
        row(label, child(folder, "path", name), child(folder, "peer", "logistic"))


def costs(folder: str) -> None:
    heading(
        "Estimator",
        "200 replicates, seconds",
        "Times the plain fit",
        "1,000 replicates",
        "Times the plain fit",
    )
    for pair, label in COSTS.items():
        found = [child(folder, "cost", pair, cohort(folder, COHORT), count) for count in (200, 1000)]
        line(label, *(number for own in found for number in (own.seconds, own.seconds / own.base)))


def scale(folder: str) -> None:
    def growth(label: str, small: Measured, large: Measured) -> None:
        line(label, small.seconds, large.seconds, large.seconds / small.seconds, f"{large.megabytes:,.0f}")

    heading("Estimator", "50,000 rows, seconds", "500,000 rows", "Times as long", "Peak MB")
    for name, label in ESTIMATORS.items():
        growth(label, *(child(folder, "estimator", name, cohort(folder, size), 48) for size in SIZES))
    growth(PATHS["non-aligned"], *(child(folder, "imputations", size) for size in SIZES))


def designs(folder: str) -> None:
    heading("500,000 rows, 200 replicates", "Seconds", "Times the first", "Peak MB")
    found = {name: child(folder, "estimator", name, cohort(folder, SIZES[1]), 200) for name in DESIGNS}
    for name, label in DESIGNS.items():
        row(label, found[name], found["logistic"])


def main() -> None:
    sections = {
        section.__name__: section for section in (peers, processes, threads, paths, costs, scale, designs)
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=sections, action="append", help="a section; by default all")
    chosen = parser.parse_args().only or sections
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as folder:
        child(folder, "prepare")
        for name in chosen:
            sections[name](folder)


main()
