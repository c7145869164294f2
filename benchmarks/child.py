"""Times one piece of work in a process of its own, and prints the result as JSON."""

import gc
import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from benchmarks import estimators, nhanes_shaped, paths, peers, workload
from benchmarks.measure import ABSENT

_SECONDS_FOR_REPEATS = 4
_TURNS = 5


def main(folder: Path, kind: str, name: str = "", *more: str) -> None:
    warnings.simplefilter("ignore")
    numbers, answer = list(map(int, more)), {}
    match kind:
        case "prepare":
            workload.prepare(folder)
        case "nhanes":
            nhanes_shaped.write(folder, workload.SEED)
        case "cohort":
            estimators.prepare(folder, int(name))
        case "peer":
            try:
                work = getattr(peers, name)(folder)
            except ModuleNotFoundError:
                sys.exit(ABSENT)
            answer = _repeated(work, keep=True)
        case "path":
            answer = _repeated(paths.PATHS[name]())
        case "imputations":
            answer = _repeated(paths.scale(int(name)))
        case "estimator":
            answer = _repeated(estimators.work(folder, name, *numbers))
        case "cost":
            answer = _in_turns(*(estimators.work(folder, own, *numbers) for own in name.split("/")))
        case "threads" if name == "unlocked":
            answer = _in_turns(paths.unlocked(2), paths.unlocked(1))
        case "threads":
            answer = _in_turns(*(paths.computing(folder / f"{name}.toml", count) for count in (2, 1)))
    print(json.dumps(answer))


def _timed(work: Callable[[], object]) -> tuple[float, object]:
    gc.collect()  # A fit of usual intake that was still held would be used again.
    start = time.perf_counter()
    answer = work()
    return time.perf_counter() - start, answer


def _repeated(work: Callable[[], object], keep: bool = False) -> dict:
    seconds: list[float] = []
    while len(seconds) < 9 and sum(seconds) < _SECONDS_FOR_REPEATS:
        taken, answer = _timed(work)
        seconds.append(taken)
    return {"seconds": statistics.median_low(seconds), **(answer if keep else {})}


def _in_turns(work: Callable[[], object], base: Callable[[], object]) -> dict:
    """Taking turns, both meet the same changes in the machine's speed."""
    ours, theirs = zip(*((_timed(work)[0], _timed(base)[0]) for _ in range(_TURNS)), strict=True)
    return {"seconds": statistics.median(ours), "base": statistics.median(theirs)}


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
