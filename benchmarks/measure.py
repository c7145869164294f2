"""Runs a command and takes its time and peak memory.

A child inherits its parent's peak, so this side imports no numerical library.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from tempfile import TemporaryFile

ABSENT = 3


@dataclass(frozen=True)
class Measured:
    """`seconds` is what the command reports, or else the whole process's. `base` is what it compares with."""

    seconds: float
    megabytes: float
    se: list[float] | None
    replicates: list[list[float]] | None
    base: float | None


def measure(*command: object) -> Measured | None:
    """None if the software is not installed."""
    words = [str(word) for word in command]
    if shutil.which(words[0]) is None:
        return None
    start = time.perf_counter()
    with TemporaryFile("w+") as said, subprocess.Popen(words, stdout=subprocess.PIPE, stderr=said) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        said.seek(0)
        errors = said.read()
    whole = time.perf_counter() - start
    if process.returncode == ABSENT:
        return None
    if process.returncode:
        sys.exit(f"{errors}{' '.join(words)} failed with status {process.returncode}.")
    answer = json.loads(output)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Measured(answer.get("seconds", whole), megabytes, *map(answer.get, ("se", "replicates", "base")))


def disagreement(ours: Measured, theirs: Measured) -> float:
    """The largest gap in a standard error or in any replicate's coefficient, in standard errors."""
    pairs = [(ours.se, theirs.se)]
    if theirs.replicates:
        pairs += zip(ours.replicates, theirs.replicates, strict=True)
    return max(abs(a - b) / se for pair in pairs for a, b, se in zip(*pair, ours.se, strict=True))
