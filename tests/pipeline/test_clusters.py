"""A caller's client, a [cluster] table, TLS, late workers, and the sizing of chunks."""

import heapq
import os
import tomllib
from concurrent.futures import ThreadPoolExecutor

import dask.config
import pytest
from distributed import Client, LocalCluster, Security
from support.cluster import cluster_in, share_done
from support.processes import alive, wait_for
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc
from panelcube.flows.chunking import ChunkQueue
from panelcube.tasks.units import Block, Chunk

STUDY = {**tomllib.loads(SMALL), "replications": 100}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return run_here(STUDY, tmp_path_factory.mktemp("here") / "cube")


def test_workers_may_all_be_replaced_but_not_by_another_release(expected, tmp_path):
    other = tmp_path / "site" / "panelcube-9.9.dist-info"
    other.mkdir(parents=True)
    (other / "METADATA").write_text("Metadata-Version: 2.1\nName: panelcube\nVersion: 9.9\n")
    path, refusal = tmp_path / "cube", r"The worker .* has panelcube 9\.9; this is"

    with cluster_in(tmp_path) as cluster, ThreadPoolExecutor(1) as thread:
        cluster.staff(0)
        with cluster.client() as client:

            def start(out):
                return thread.submit(pc.run, STUDY, out, scheduler=client, direct=True)

            def replace_worker(**options):
                cluster.workers[-1].terminate()  # as SLURM and Kubernetes end one
                wait_for(lambda: not client.nthreads())
                cluster.add_worker(**options)

            run = start(path)  # with no worker yet
            cluster.add_worker()
            wait_for(lambda: share_done(path) or run.done())
            replace_worker(env={**os.environ, "PYTHONPATH": str(other.parent)})
            with pytest.raises(pc.InputError, match=refusal):
                run.result(300)
            with pytest.raises(pc.InputError, match=refusal):
                start(tmp_path / "new").result(300)
            assert not (tmp_path / "new").exists()

            replace_worker()
            assert_identical(start(path).result(300), expected)
            [loaded] = client.run(lambda: set(__import__("sys").modules)).values()
            assert "panelcube.flows.worker" in loaded and "prefect" not in loaded
            assert not alive(cluster.sandboxes())


def test_a_cluster_table_scales_up_from_nothing_under_tls(expected, tmp_path, monkeypatch):
    keys, tls = Security.temporary(), {}
    for name, content in {"cert": keys.tls_client_cert, "key": keys.tls_client_key}.items():
        (tmp_path / name).write_text(content)
        tls[name] = str(tmp_path / name)
    roles = {"ca-file": tls["cert"], "client": tls, "scheduler": tls, "worker": tls}
    settings = {f"distributed.comm.tls.{role}": value for role, value in roles.items()}
    seen, close = [], LocalCluster.close

    def look_and_close(cluster, *arguments, **options):
        seen.extend([cluster.scheduler_address, *cluster.scheduler.workers])
        return close(cluster, *arguments, **options)

    monkeypatch.setattr(LocalCluster, "close", look_and_close)
    table = {"type": "distributed.LocalCluster", "adapt": {"maximum": 1, "wait_count": 1000}}
    with dask.config.set({"distributed.comm.require-encryption": True, **settings}):
        cube = pc.run({**STUDY, "cluster": table}, tmp_path / "cube", reps=5, direct=True)
    assert_identical(cube, expected.isel(replication=slice(5)))
    assert len(set(seen)) == 2 and all(one.startswith("tls://127.0.0.1:") for one in seen)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "needs a 'type'"),
        ({"type": "absent.Cluster"}, "Cannot import .* No module named 'absent'"),
        ({"type": "a.B", "cores": 4}, "Unknown key 'cores' .* arguments"),
        ({"type": "a.B", "adapt": {"minimum": 1}}, "needs a whole 'maximum'"),
        ({"type": "a.B", "workers": 2, "adapt": {"maximum": 2}}, "not both"),
        ({"type": "distributed.SpecCluster", "arguments": {"kores": 1}}, "Cannot start .*'kores'"),
        ({"type": "distributed.LocalCluster", "arguments": {"n_workers": 0}}, "starts no worker"),
    ],
)
def test_a_bad_cluster_table_is_refused(tmp_path, table, message):
    with pytest.raises(pc.InputError, match=message):
        pc.run({**STUDY, "cluster": table}, tmp_path / "cube", direct=True)
    assert not list(tmp_path.iterdir())


def test_a_closed_client_is_refused(tmp_path):
    with Client(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", set_as_default=False
    ) as client:
        pass
    with pytest.raises(pc.InputError, match="must be open"):
        pc.run(STUDY, tmp_path / "cube", scheduler=client, direct=True)


@pytest.mark.parametrize(
    ("workers", "replications", "costs"),
    [(2, 2000, [0.001, 0.05]), (16, 200, [0.001, 0.01, 0.1, 1, 10]), (8, 30, [20] + [0.1] * 100)],
)
def test_unequal_cells_keep_every_worker_busy_to_the_end(workers, replications, costs):
    """A simulated cluster, on which a free worker takes the next of two chunks each in flight."""
    queue = ChunkQueue(Chunk(cell, 0, replications) for cell in range(len(costs)))
    waiting, running, now, chunks = [], [], 0.0, 0
    while queue or waiting or running:
        while queue and len(waiting) + len(running) < 2 * workers:
            waiting.append(queue.pop(workers))
        while waiting and len(running) < workers:
            chunk = waiting.pop(0)
            seconds = costs[chunk.cell] * (chunk.stop - chunk.start)
            heapq.heappush(running, (now + seconds, chunk, seconds))
        now, chunk, seconds = heapq.heappop(running)
        queue.observe(Block(chunk, {}, seconds))
        chunks += 1
    assert replications * sum(costs) / workers / now > 0.99
    assert now * workers / chunks > 0.5, "and not by cutting the work into crumbs"


def test_chunks_shrink_after_a_fit_has_hung_and_then_grow_back():
    queue, sizes = ChunkQueue([Chunk(0, 0, 100_000)]), []
    for lost in (0, 0, 0, 3600, 0, 0):
        chunk = queue.pop(workers=2)
        sizes.append(chunk.stop - chunk.start)
        queue.observe(Block(chunk, {}, sizes[-1] / 32 + lost))
    assert sizes == [1, 32, 160, 160, 1, 160]
