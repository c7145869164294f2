"""Runs fixed lists of tasks on threads, an executor or a Dask cluster.

Callers cut their work into tasks without looking at the number of workers, and BLAS runs on one
thread. So a result never depends on where, or on how many cores, it was computed.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import closing, contextmanager, suppress
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, TypeAlias, TypeVar

from threadpoolctl import ThreadpoolController

from surveyrc import options
from surveyrc.errors import SpecificationError, SurveyRCError

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called with a label, the tasks done and the tasks in all."""

_NOT_PORTABLE = (
    "Part of this analysis cannot be sent to another process. Define your own functions and classes at the "
    "top level of a module that the workers can import, or use threads or Dask."
)
_threads_at_hand: ContextVar[int | None] = ContextVar("threads", default=None)
_LARGEST_BLOCK_KEPT = 32_000_000
_SECONDS_BETWEEN_LOOKS = 1.0
_IDLE_SECONDS_BEFORE_A_NOTICE = 5.0
_IDLE_SECONDS_BEFORE_AN_ERROR = 60.0


@dataclass(frozen=True)
class Workers:
    """Where work runs. `executor` is a `concurrent.futures` executor or a Dask client."""

    threads: int | None = None
    executor: Any = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            options.whole_number("threads", self.threads, 1, 1024)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise SpecificationError("executor must be a concurrent.futures executor or a Dask client.")

    @contextmanager
    def in_charge(self) -> Iterator[None]:
        """Within this block, `side_by_side` has these threads, and BLAS has one."""
        _keep_freed_memory()
        token = _threads_at_hand.set(self.threads)
        try:
            with one_blas_thread():
                yield
        finally:
            _threads_at_hand.reset(token)

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str | None = None
    ) -> list[Result]:
        """Results in the tasks' order, computed on this machine's threads."""
        threads = min(self.threads or usable_cores(), len(tasks))
        with self.in_charge():
            if threads <= 1:
                return self._collect(map(function, tasks), len(tasks), label)
            pool = ThreadPoolExecutor(threads, initializer=_limit_blas)
            try:
                return self._collect(
                    pool.map(partial(_in_context, copy_context(), function), tasks), len(tasks), label
                )
            finally:
                pool.shutdown(cancel_futures=True)

    def distribute(
        self,
        function: Callable[[Shared, Task], Result],
        shared: Shared,
        tasks: Sequence[Task],
        label: str | None = None,
    ) -> list[Result]:
        """Like `map`, but on the executor if there is one. `shared` goes to each worker once."""
        if self.executor is None:
            return self.map(partial(function, shared), tasks, label)
        run = _on_dask if hasattr(_client_of(self.executor), "scatter") else _on_executor
        with one_blas_thread(), closing(run(self.executor, function, shared, tasks)) as results:
            return self._collect(results, len(tasks), label)

    def _collect(self, results: Iterator[Result], total: int, label: str | None) -> list[Result]:
        collected: list[Result] = []
        for result in results:
            collected.append(result)
            if self.progress and label:
                self.progress(label, len(collected), total)
        return collected


SERIAL = Workers(threads=1)


def side_by_side(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`Workers.map`, for code that is handed no workers. Inside another task it takes one at a time."""
    threads = _threads_at_hand.get()
    return (
        list(map(function, tasks))
        if threads == 1 or len(tasks) < 2
        else Workers(threads).map(function, tasks)
    )


def _in_context(context: Context, function: Callable[[Task], Result], task: Task) -> Result:
    """With the caller's settings, such as numpy's for errors, and no threads of its own to start."""
    own = context.copy()
    own.run(_threads_at_hand.set, 1)
    return own.run(function, task)


def blocks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


@contextmanager
def dask_client(address: str, timeout: float = 10) -> Iterator[Any]:
    """A client of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise SpecificationError("A scheduler needs Dask. Install surveyrc with its dask extra.") from None
    connect: Any = Client
    try:
        client = connect(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecificationError(
            f"No Dask scheduler answers at {address!r} ({error}). Check the address, or run without it."
        ) from None

    def while_connected(record: logging.LogRecord) -> bool:
        """Dask logs a traceback on losing its scheduler, which our own error explains."""
        return bool(client.status == "running")

    log = logging.getLogger("distributed.client")
    log.addFilter(while_connected)
    try:
        with client:
            yield client
    finally:
        log.removeFilter(while_connected)


def _on_executor(
    executor: Executor, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
) -> Generator[Result, None, None]:
    # An executor cannot address a worker, so each gets one task that holds its whole share.
    workers = getattr(executor, "_max_workers", None) or usable_cores()
    shares = blocks(len(tasks), max(1, -(-len(tasks) // workers)))
    futures: list[Future[Any]] = []
    try:
        if not isinstance(executor, ProcessPoolExecutor):
            futures += (executor.submit(_run_share, function, shared, tasks[share]) for share in shares)
            for future in futures:
                yield from future.result()
            return
        forks = executor._mp_context is not None and executor._mp_context.get_start_method() == "fork"
        work = _pickled((function, shared))
        run = _run_in_new_interpreter if forks else _run_pickled
        futures += (executor.submit(run, work, _pickled(tasks[share])) for share in shares)
        for future in futures:
            yield from pickle.loads(future.result())
    except BrokenExecutor as error:
        raise SurveyRCError(f"A worker of the executor died. Run again with a new one. ({error})") from error
    finally:
        for future in futures:
            future.cancel()


def _pickled(work: object) -> bytes:
    try:
        return pickle.dumps(work, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise SpecificationError(f"{_NOT_PORTABLE} ({error})") from error


def _run_pickled(work: bytes, tasks: bytes) -> bytes:
    try:
        (function, shared), share = pickle.loads(work), pickle.loads(tasks)
    except (AttributeError, ImportError) as error:
        raise SpecificationError(f"{_NOT_PORTABLE} ({error})") from error
    return _pickled(_run_share(function, shared, share))


def _run_in_new_interpreter(work: bytes, tasks: bytes) -> bytes:
    """polars hangs in a forked process, which is what a process pool makes by default on Linux."""
    paths = [str(path) for path in sys.path]
    start = f"import sys; sys.path[:] = {paths!a}; from surveyrc.parallel import _serve; _serve()"
    done = subprocess.run(
        [sys.executable, "-c", start], input=_pickled((work, tasks)), stdout=subprocess.PIPE
    )
    if done.returncode:
        raise BrokenExecutor(f"exit status {done.returncode}")
    outcome: bytes | Exception = pickle.loads(done.stdout)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _serve() -> None:
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # Whatever a task prints stays out of the answer.
        try:
            answer.write(_pickled(_run_pickled(*pickle.load(sys.stdin.buffer))))
        except Exception as error:
            answer.write(_pickled(error))


def _client_of(executor: Any) -> Any:
    """Dask's executor wraps its client."""
    return getattr(executor, "_client", executor)


def _on_dask(
    executor: Any, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
) -> Generator[Result, None, None]:
    from distributed import KilledWorker

    client = _client_of(executor)
    # An executor from client.get_executor() holds the workers, resources and retries that were chosen.
    submit = partial(client.submit, **{**getattr(executor, "_kwargs", {}), "pure": False})
    futures: list[Any] = []
    try:
        # Unlike scattered data, a task's result is made again if every worker that held it dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures.append(submit(_Parcel(shared).open, key=f"surveyrc-data-{uuid.uuid4().hex}"))
        futures += [submit(_Parcel((function, task)).run, futures[0]) for task in tasks]
        for future in futures[1:]:
            _await_dask(client, future)
            yield future.result()
    except KilledWorker as error:
        raise SurveyRCError(
            "Dask's workers kept dying on this work, most often for want of memory. Give each one more."
        ) from error
    except Exception as error:
        failed = any(future.status == "error" for future in futures)
        if client.status == "running" and (failed or not isinstance(error, CancelledError | OSError)):
            raise
        raise SurveyRCError(
            "The Dask scheduler was lost, or it cancelled this work. Check that it is running, and run again."
        ) from error
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(futures)


def _await_dask(client: Any, future: Any) -> None:
    """Waits for a task, but not in silence while no worker does anything."""
    busy_at, noticed = time.monotonic(), False
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=_SECONDS_BETWEEN_LOOKS)
        if future.done() or any(client.processing().values()):
            busy_at = time.monotonic()
            continue
        idle, workers = time.monotonic() - busy_at, len(client.nthreads())
        cause = "no worker that may take this work" if workers else "no workers"
        # A cluster that has asked for workers, as from a batch queue, may get them hours later.
        if idle > _IDLE_SECONDS_BEFORE_AN_ERROR and len(getattr(client.cluster, "plan", ())) <= workers:
            raise SurveyRCError(
                f"The Dask cluster has had {cause} for {idle:.0f} seconds. Start its workers first, and "
                "check any workers or resources that the executor asks for."
            )
        if idle > _IDLE_SECONDS_BEFORE_A_NOTICE and not noticed:
            noticed = True
            logging.getLogger("surveyrc").warning("The Dask cluster has %s. Waiting for one.", cause)


@dataclass(frozen=True)
class _Parcel:
    """Keeps Dask from searching the content for its own collections."""

    content: Any

    def open(self) -> Any:
        return self.content

    def run(self, shared: Any) -> Any:
        function, task = self.content
        return _run_share(function, shared, [task])[0]


def _run_share(
    function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
) -> list[Result]:
    return SERIAL.map(partial(function, shared), tasks)


@cache
def _keep_freed_memory() -> None:
    """glibc returns large arrays to the system, and faults each in anew, until it has freed a larger one."""
    bytes(_LARGEST_BLOCK_KEPT)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(maxsize=1)
def _controller(modules_imported: int) -> Any:
    """Made anew after any import, which may have loaded another BLAS."""
    return ThreadpoolController()


_limit_lock = threading.RLock()
_limit_holders: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Holds BLAS to one thread until the last of any overlapping callers leaves.

    Some libraries keep one limit for the process and others one for each thread, so every caller sets it.
    """
    with _limit_lock:
        mine, first = _limit_blas(), not _limit_holders
        _limit_holders.append(mine if first else None)
    try:
        yield
    finally:
        with _limit_lock:
            if not first:
                mine.restore_original_limits()
            if earliest := _limit_holders.pop():
                earliest.restore_original_limits()
            _yield_control()


def _limit_blas() -> Any:
    with _limit_lock:
        limiter = _controller(len(sys.modules)).limit(limits=1, user_api="blas")
        _yield_control()
    return limiter


def _yield_control() -> None:
    """threadpoolctl 3.8 ignores all threads but the first to set a limit, until that one leaves a block."""
    with _controller(len(sys.modules)).limit():
        pass


_filter_lock = threading.RLock()


@contextmanager
def muted(*categories: type[Warning]) -> Iterator[None]:
    """Threads that overlap in `catch_warnings` restore each other's filters, and so leave them in force."""
    with _filter_lock, warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield
