"""The commands that take an analysis file."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from surveyrc.cli.imports import lasting_imports
from surveyrc.cli.terminal import (
    Json,
    Scheduler,
    Threads,
    executor_at,
    option,
    progress_bar,
    remark,
    say,
    say_json,
    summary_is_seen,
)
from surveyrc.errors import SpecificationError, SurveyRCWarning, counted, listing
from surveyrc.files import destination
from surveyrc.report.text.blocks import as_text

if TYPE_CHECKING:
    from surveyrc.public_results import Results

FAILED_CHECK = 3

File = Annotated[Path, typer.Argument(metavar="FILE", help="The analysis file.", readable=False)]
Data = Annotated[
    list[str] | None,
    option(
        "FILE", "Use these data instead of the file's. Repeat it to join files; quote a pattern to stack."
    ),
]
Seed = Annotated[int | None, option("N", "Use this seed instead of the file's.")]


def run(
    file: File,
    data: Data = None,
    seed: Seed = None,
    json: Json = False,
    out: Annotated[Path | None, option("DIR", "Write the report, tables and results.json here.")] = None,
    calibrated_values: Annotated[
        bool, typer.Option("--calibrated-values", help="With --out, write each participant's values too.")
    ] = False,
    strict: Annotated[
        bool,
        typer.Option("--strict", help=f"Exit with status {FAILED_CHECK} if the checklist has a failure."),
    ] = False,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit the models of an analysis file."""
    if out is not None:
        from surveyrc.analysis_file.output import check_destination, write_results

        out = destination(out)
        if out.suffix.lower() in (".html", ".pdf", ".json", ".csv") and not out.is_dir():
            raise SpecificationError(
                f"--out names a folder, for the report and its tables. Try --out {out.stem}"
            )
        check_destination(out)
    elif calibrated_values:
        raise SpecificationError("--calibrated-values needs --out, the folder to write them in.")
    results = fitted(file, data, seed, threads, scheduler)
    written = [] if out is None else write_results(results, out, calibrated_values)
    _show(results, json)
    if written:
        remark(f"Wrote {', '.join(written)} in {out}")
    from surveyrc.results.fit import failures

    failed = [name for name, fit in results.items() if failures(fit)]
    if strict and failed:
        remark(f"The checklist fails for {counted(len(failed), 'model')}: {listing(failed)}.")
        raise typer.Exit(FAILED_CHECK)


def check(file: File, data: Data = None) -> None:
    """List an analysis file's problems, without fitting."""
    from surveyrc.analysis_file import checking

    say(f"{as_text(checking.check(file, data or None))}\n\nNo problems found in {file}.")


def export_weights(
    file: File,
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A .csv, .parquet, .dta or .xpt file.")],
    id: Annotated[str | None, option("COLUMN", "The column to merge on.")] = None,
    data: Data = None,
    seed: Seed = None,
) -> None:
    """Write the design's replicate weights for R, SAS or Stata."""
    from surveyrc.analysis_file.preparation import prepared_from

    path = destination(path)
    design = prepared_from(file, data or None, seed)[0].design
    design.export_weights(path, id=id)
    say(f"Wrote {path}, and {path}.json with the lines that declare the weights.")
    if path.suffix.lower() == ".xpt" and "%XPT2LOC" in Path(f"{path}.json").read_text(encoding="utf-8"):
        say("It is a version 8 transport file, which SAS reads with %XPT2LOC and not with LIBNAME XPORT.")


def _show(results: "Results", json: bool) -> None:
    from surveyrc.report.text.collection import all_announcements
    from surveyrc.storage.document import results_document

    if json:
        say_json(results_document(results))
    else:
        say(results.summary())
    # The summary holds the warnings too, so whoever sees it needs no second copy.
    if json or not summary_is_seen():
        for warning in all_announcements(results):
            remark(f"Warning: {warning}")


def fitted(
    file: Path,
    data: list[str] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> "Results":
    with lasting_imports():
        from surveyrc.analysis_file import running

    with (
        warnings.catch_warnings(action="ignore", category=SurveyRCWarning),
        executor_at(scheduler) as executor,
        progress_bar() as progress,
    ):
        return running.run(file, data or None, seed, threads=threads, executor=executor, progress=progress)
