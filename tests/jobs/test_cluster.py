import socket
from collections import Counter
from types import SimpleNamespace

import pytest

import densurf
from densurf._support.errors import BackendError, InputError
from densurf.jobs.runner import split
from tests.jobs.jobs import (
    KINDS,
    Squares,
    assert_complete,
    assert_same_replicates,
    finish,
    in_batches_of,
    on_record,
    runner_of,
    small_fit,
    wait_until,
)
from tests.jobs.loopback import Loopback

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


def impatient():
    return dask.config.set({"distributed.comm.timeouts.connect": "1s"})


def connect(cluster):
    return distributed.Client(cluster.address, set_as_default=False)


def held(client):
    """How many jobs and tasks the scheduler holds."""
    return client.run_on_scheduler(
        lambda dask_scheduler: (
            sum(name.startswith("densurf") for name in dask_scheduler.worker_plugins),
            len(dask_scheduler.tasks),
        )
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Loopback(tmp_path_factory.mktemp("dask")) as running:
        running.worker(threads=2)
        yield running


@pytest.fixture
def client(cluster):
    with connect(cluster) as connected:
        wait_until(lambda: len(connected.nthreads()) == 1)
        yield connected


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_cluster_gives_the_single_machines_replicates(cluster, client, kind, monkeypatch):
    in_batches_of(monkeypatch, 16)
    expected = densurf.bootstrap(small_fit(), 100, threads=1, **kind)
    assert_same_replicates(
        densurf.bootstrap(small_fit(), 100, client=cluster.address, **kind), expected, 1e-9
    )


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(cluster, client, monkeypatch):
    in_batches_of(monkeypatch, 4)
    expected = densurf.bootstrap(small_fit(), 200, kind="parametric", threads=1)
    victim = cluster.worker()
    client.wait_for_workers(2)
    (address,) = [address for address, threads in client.nthreads().items() if threads == 1]

    def kill(runner):
        if runner.done.sum() >= 40 and victim.poll() is None and client.processing()[address]:
            victim.kill()
            victim.wait()

    on_record(monkeypatch, kill)
    found = densurf.bootstrap(small_fit(), 200, kind="parametric", client=client)
    assert victim.poll() is not None
    assert_same_replicates(found, expected, 1e-9)


@pytest.mark.slow
def test_the_job_goes_once_to_each_worker_and_few_tasks_wait(cluster, client, tmp_path, monkeypatch):
    log, tasks, late = tmp_path / "log", [], []

    def watch(runner):
        tasks.append(held(client)[1])
        if not late:
            late.append(cluster.worker())
            wait_until(lambda: len(client.nthreads()) == 2)

    on_record(monkeypatch, watch)
    assert_complete(finish(Squares(120, pause=0.01, log=log), 1, client=client))
    events = [line.split() for line in log.read_text().splitlines()]
    assert sorted(Counter(pid for event, pid, _ in events if event == "unpickled").values()) == [1, 1]
    assert {blas for event, _, blas in events if event == "run"} == {"1"}
    assert max(tasks) <= 30
    wait_until(lambda: held(client) == (0, 0))
    late[0].kill()


def test_a_jobs_error_comes_home_and_the_run_resumes_on_one_machine(client, tmp_path):
    with pytest.raises(InputError, match="on purpose"):
        finish(
            Squares(100, fails_at=80, failure=InputError), 2, client=client, checkpoint=tmp_path / "kept.h5"
        )
    wait_until(lambda: held(client) == (0, 0))
    resumed = finish(Squares(100), 7, checkpoint=tmp_path / "kept.h5")
    assert resumed.resumed > 0
    assert_complete(resumed)


@pytest.mark.parametrize("deaths", [2, 3])
def test_a_batch_that_dask_blames_for_deaths_is_tried_three_times(client, tmp_path, deaths):
    def job(batch):
        if batch == range(4, 6) and (so_far := len(list(tmp_path.iterdir()))) < deaths:
            (tmp_path / str(so_far)).touch()
            raise distributed.KilledWorker("task", SimpleNamespace(address="worker"), 3)
        return Squares(8)(batch)

    job.count = 8
    if deaths == 2:
        assert_complete(finish(job, 2, client=client))
    else:
        with pytest.raises(BackendError, match=r"replicates 4 to 5 died.*memory"):
            finish(job, 2, client=client)
    assert len(list(tmp_path.iterdir())) == deaths


def test_the_job_of_a_killed_client_is_cleared_away(client):
    from densurf.jobs.worker import PREFIX, JobPlugin

    client.register_plugin(JobPlugin(b""), f"{PREFIX}Client-gone/1")
    assert held(client)[0] == 1
    assert_complete(finish(Squares(4), 2, client=client))
    assert held(client)[0] == 0


def test_an_unreachable_scheduler_is_a_clear_error():
    with socket.socket() as unused, impatient():
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(BackendError, match=r"No Dask scheduler answered at .*127\.0\.0\.1"):
            finish(Squares(4), 2, client=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


@pytest.mark.parametrize("address", ["", 8786, "pigeon://127.0.0.1:0", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_bad_input(address):
    with impatient(), pytest.raises(InputError, match="such as tcp://"):
        finish(Squares(4), 2, client=address)


@pytest.mark.slow
def test_no_workers_another_version_and_a_lost_scheduler_are_clear_errors(tmp_path):
    (tmp_path / "old" / "densurf-0.0.1.dist-info").mkdir(parents=True)
    (tmp_path / "old" / "densurf-0.0.1.dist-info" / "METADATA").write_text("Name: densurf\nVersion: 0.0.1\n")
    with Loopback(tmp_path) as cluster, impatient(), connect(cluster) as client:
        with pytest.raises(BackendError, match=r"no workers.*dask worker tcp://"):
            finish(Squares(4), 2, client=client)
        old = cluster.worker(first_on_path=tmp_path / "old")
        with dask.config.set({"distributed.comm.timeouts.connect": "120s"}):
            for _ in ("joins in mid-run", "is there from the start"):
                with pytest.raises(BackendError, match=r"worker at .* has densurf 0\.0\.1"):
                    finish(Squares(4), 2, client=client)
        old.kill()
        with pytest.raises(BackendError, match="was lost"), runner_of(4, client=client) as runner:
            cluster.scheduler.kill()
            runner.run(Squares(4), split(range(4), 2))
