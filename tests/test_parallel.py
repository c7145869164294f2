import multiprocessing
import os
import socket
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import clusters
import numpy as np
import polars as pl
import pytest
import true_intakes
from analysis_files import quietly
from clusters import Traced, dask_cluster  # noqa: F401
from design_oracles import SEX, design_of
from threadpoolctl import threadpool_limits

import surveyrc as rc
from surveyrc.caching import cached_property
from surveyrc.errors import EstimationError, SpecificationError, SurveyRCError
from surveyrc.parallel import SERIAL, Workers, blocks, dask_client, muted, one_blas_thread, side_by_side

VALUES = np.arange(4.0)
TASKS = list(range(12))
PRODUCTS = np.outer(TASKS, VALUES)


@pytest.fixture(scope="module")
def process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["serial", "threads", "thread pool", "process pool", "dask", "dask executor"])
def placement(request):
    """The arguments of a Workers."""
    if request.param in ("serial", "threads"):
        yield {"threads": 1 if request.param == "serial" else 3}
    elif request.param == "thread pool":
        with ThreadPoolExecutor(2) as pool:
            yield {"executor": pool}
    elif request.param == "process pool":
        yield {"executor": request.getfixturevalue("process_pool")}
    else:
        client = request.getfixturevalue("dask_cluster")
        yield {"executor": client if request.param == "dask" else client.get_executor()}


def test_results_and_progress_come_in_order(placement):
    seen = []
    workers = Workers(**placement, progress=lambda *step: seen.append(step))
    np.testing.assert_array_equal(workers.distribute(clusters.multiply, VALUES, TASKS, "work"), PRODUCTS)
    assert seen == [("work", done, 12) for done in range(1, 13)]
    assert workers.distribute(clusters.multiply, VALUES, []) == []


def test_a_design_gives_the_same_bits_everywhere(placement):
    design, tasks = design_of().poststratify("sex", SEX).bootstrap(40, seed=1), blocks(40, 7)
    found = Workers(**placement).distribute(clusters.replicate_totals, design, tasks)
    expected = SERIAL.distribute(clusters.replicate_totals, design, tasks)
    np.testing.assert_array_equal(np.concatenate(found), np.concatenate(expected))


def test_an_error_in_a_task_reaches_the_caller(placement):
    with pytest.raises(EstimationError, match="no estimate"):
        Workers(**placement).distribute(clusters.refuse_three, EstimationError("no estimate"), TASKS)


def test_tasks_run_with_one_blas_thread(placement):
    with threadpool_limits(2, "blas"):
        before = clusters.blas_threads()
        assert Workers(**placement).distribute(clusters.blas_threads, None, [0, 1]) == [{1}, {1}]
        assert clusters.blas_threads() == before


def test_blas_is_released_by_the_last_of_overlapping_callers():
    before, first, second = clusters.blas_threads(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other_thread:
        first.__enter__()
        other_thread.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other_thread.submit(clusters.blas_threads).result() == {1}
        other_thread.submit(second.__exit__, None, None, None).result()
        assert other_thread.submit(clusters.blas_threads).result() == before


def test_threads_work_at_the_same_time():
    barrier = threading.Barrier(3, timeout=60)
    assert sorted(Workers(threads=3).map(lambda _: barrier.wait(), range(3))) == [0, 1, 2]


@pytest.mark.parametrize("where", ["process_pool", "dask_cluster"])
def test_shared_data_reach_each_worker_once(where, request, tmp_path):
    shared, workers = Traced(tmp_path, VALUES), Workers(executor=request.getfixturevalue(where))
    processes, products = zip(*workers.distribute(clusters.multiply_in_company, shared, TASKS), strict=True)
    np.testing.assert_array_equal(products, PRODUCTS)
    assert [shared.arrivals()[process] for process in set(processes)] == [1, 1]


def test_dask_finishes_when_a_worker_dies_midway(dask_cluster, tmp_path):  # noqa: F811
    marker = tmp_path / "died"
    found = Workers(executor=dask_cluster).distribute(clusters.multiply_or_die, (VALUES, marker), TASKS)
    assert marker.exists()
    np.testing.assert_array_equal(found, PRODUCTS)
    dask_cluster.wait_for_workers(2)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_dask_takes_large_data_without_a_warning(dask_cluster):  # noqa: F811
    (found,) = Workers(executor=dask_cluster).distribute(clusters.multiply, np.ones(2_000_000), [3])
    assert found.sum() == 6_000_000


def test_a_scheduler_is_reached_by_its_address(dask_cluster):  # noqa: F811
    with dask_client(dask_cluster.scheduler.address) as client:
        found = Workers(executor=client).distribute(clusters.multiply, VALUES, TASKS)
    np.testing.assert_array_equal(found, PRODUCTS)


def test_an_address_without_a_scheduler_is_an_error():
    pytest.importorskip("distributed", reason="needs the dask extra")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(SpecificationError, match="No Dask scheduler"), dask_client(address, timeout=0.2):
            pass


def test_a_process_pool_that_loses_a_worker_says_so(tmp_path):
    with ProcessPoolExecutor(1) as pool, pytest.raises(SurveyRCError, match="worker of the executor died"):
        Workers(executor=pool).distribute(clusters.multiply_or_die, (VALUES, tmp_path / "died"), TASKS)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is the default only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_polars_works_in_a_pool_that_forks():
    frame = pl.DataFrame({"key": np.arange(200_000) % 1000})
    expected = [clusters.count_groups(frame, 0)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        workers = Workers(executor=pool)
        assert workers.distribute(clusters.count_groups, frame, [0]) == expected
        with pytest.raises(EstimationError, match="no estimate"):
            workers.distribute(clusters.refuse_three, EstimationError("no estimate"), TASKS)


def test_work_that_cannot_be_pickled_is_explained(process_pool):
    with pytest.raises(SpecificationError, match="top level of a module"):
        Workers(executor=process_pool).distribute(lambda shared, task: task, None, TASKS)


@pytest.mark.parametrize("options", [{"threads": 0}, {"threads": 1.5}, {"executor": "tcp://127.0.0.1"}])
def test_bad_options_are_refused(options):
    with pytest.raises(SpecificationError, match=next(iter(options))):
        Workers(**options)


def test_blocks_cover_everything_once():
    assert blocks(7, 3) == [slice(0, 3), slice(3, 6), slice(6, 7)]
    assert blocks(0, 3) == []


def test_an_executors_chosen_workers_do_all_the_work(dask_cluster):  # noqa: F811
    for address, process in dask_cluster.run(os.getpid).items():
        workers = Workers(executor=dask_cluster.get_executor(workers=[address]))
        assert set(workers.distribute(clusters.process_id, None, TASKS)) == {process}


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("surveyrc.parallel._SECONDS_BETWEEN_LOOKS", 0.05)
    monkeypatch.setattr("surveyrc.parallel._IDLE_SECONDS_BEFORE_A_NOTICE", 0.0)
    monkeypatch.setattr("surveyrc.parallel._IDLE_SECONDS_BEFORE_AN_ERROR", 1.0)


@pytest.mark.usefixtures("impatient")
def test_a_cluster_without_workers_says_so(tmp_path, caplog):
    with clusters.local_cluster(0, tmp_path) as cluster, dask_client(cluster.scheduler_address) as client:
        with pytest.raises(SurveyRCError, match="has had no workers"):
            Workers(executor=client).distribute(clusters.multiply, VALUES, TASKS)
        assert "no workers. Waiting" in caplog.text


@pytest.mark.usefixtures("impatient")
def test_a_choice_that_no_worker_meets_says_so(dask_cluster):  # noqa: F811
    workers = Workers(executor=dask_cluster.get_executor(resources={"GPU": 1}))
    with pytest.raises(SurveyRCError, match="no worker that may take"):
        workers.distribute(clusters.multiply, VALUES, TASKS)


def test_a_lost_scheduler_is_an_error(tmp_path, caplog):
    with (
        clusters.local_cluster(0, tmp_path) as cluster,
        dask_client(cluster.scheduler_address, timeout=2) as client,
    ):
        closing = threading.Timer(0.3, cluster.close)
        closing.start()
        for _ in ("midway", "already"):
            with pytest.raises(SurveyRCError, match="scheduler was lost"):
                Workers(executor=client).distribute(clusters.multiply, VALUES, TASKS)
        closing.join()
    assert not [
        record for record in caplog.records if record.name == "distributed.client" and record.exc_info
    ]


def test_a_tasks_own_os_error_is_not_blamed_on_the_scheduler(dask_cluster):  # noqa: F811
    with pytest.raises(FileNotFoundError):
        Workers(executor=dask_cluster).distribute(clusters.refuse_three, FileNotFoundError(), TASKS)


@pytest.mark.parametrize("threads", [1, 2])
def test_work_that_is_handed_no_workers_takes_those_in_charge(threads):
    together = threading.Barrier(threads, timeout=30)

    def used(_):
        together.wait()
        inner = side_by_side(lambda _: threading.get_ident(), range(3))
        return {threading.get_ident(), *inner}

    with Workers(threads).in_charge():
        found = side_by_side(used, range(4))
    assert [len(own) for own in found] == [1] * 4
    assert len(set.union(*found)) == threads


def test_tasks_keep_the_callers_settings_for_numerical_errors():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        Workers(2).map(lambda zero: 1 / zero, np.zeros(2))


def test_threads_compute_their_own_cached_properties_at_the_same_time():
    together = threading.Barrier(2, timeout=30)

    class Meeting:
        @cached_property
        def place(self):
            return together.wait()

    assert sorted(Workers(2).map(lambda own: own.place, [Meeting(), Meeting()])) == [0, 1]


def test_threads_that_mute_warnings_leave_the_filters_as_they_were():
    before, first_is_in, first_has_left = list(warnings.filters), threading.Event(), threading.Event()

    def overlap(is_first):
        """Without the lock, the second would enter after the first and leave after it too."""
        assert is_first or first_is_in.wait(30)
        with muted(UserWarning):
            first_is_in.set()
            first_has_left.wait(0.2 if is_first else 30)
        first_has_left.set()

    Workers(2).map(overlap, [True, False])
    assert warnings.filters == before


@pytest.mark.parametrize("entry", ["fit", "compare", "pool", "distribution"])
def test_one_thread_means_one_at_every_entry(monkeypatch, entry):
    monkeypatch.setattr("surveyrc.parallel.usable_cores", lambda: 2)
    monkeypatch.setattr("surveyrc.parallel.ThreadPoolExecutor", None)
    survey, own = true_intakes.design().jackknife(), true_intakes.URINE
    run = {
        "fit": partial(rc.fit, "y ~ x + years + sex", survey, own, variance="replicate"),
        "compare": partial(rc.compare, "y ~ x + years + sex", survey, own, methods=["replicate"]),
        "pool": partial(
            rc.pool, lambda frame, w: np.average(frame["x"], weights=w), survey, own, variance="replicate"
        ),
        "distribution": partial(rc.distribution, survey, own),
    }[entry]
    quietly(run, threads=1)
    with pytest.raises(TypeError, match="NoneType"):
        quietly(run, threads=2)
