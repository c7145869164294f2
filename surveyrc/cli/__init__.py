"""The `surveyrc` command. Each command imports what it needs when it runs, so that help is instant."""

import atexit
import gc
import sys
from collections.abc import Sequence

from surveyrc.cli.imports import lasting_imports
from surveyrc.errors import SurveyRCError

BAD_INPUT = 2
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the command line, and exits with its status."""
    # Searching the libraries' objects for garbage at exit would take a fifth of a short run.
    atexit.register(gc.freeze)
    try:
        _dispatch(arguments)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _dispatch(arguments: Sequence[str] | None) -> None:
    with lasting_imports():
        from surveyrc.cli.commands import app
        from surveyrc.cli.terminal import remark

    try:
        app(arguments, prog_name="surveyrc")
    except SurveyRCError as error:
        remark(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except MemoryError:
        remark("Error: This machine ran out of memory. Use fewer threads, replicates or imputations.")
        sys.exit(BAD_INPUT)
