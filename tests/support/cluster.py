"""A Dask scheduler and workers as separate processes, and rounds of killing parts of a run."""

import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress

import psutil
import zarr
from distributed import Client

from .processes import PANELCUBE, alive, background, free_port, quickly, succeed, wait_for
from .studies import run_here

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
VICTIMS = ("worker", "scheduler", "flow")


class Cluster:
    """Its workers have no nanny, so one that is killed stays dead."""

    def __init__(self, stack, folder):
        self._stack, self._folder = stack, folder
        self.scheduler, self.workers = None, []

    def staff(self, workers):
        """Start whatever is missing."""
        if not self.scheduler or not alive([self.scheduler]):
            for worker in alive(self.workers):
                worker.kill()
                worker.wait()
            port = free_port()
            self.address = f"tcp://127.0.0.1:{port}"
            self.scheduler = self._start("scheduler", "--port", port)
        self.workers = alive(self.workers)
        while len(self.workers) < workers:
            self.add_worker()
        with self.client() as client:
            wait_for(lambda: len(client.nthreads()) == len(self.workers))

    def add_worker(self, **options):
        flags = ["--nthreads", 1, "--no-nanny", "--local-directory", self._folder]
        self.workers.append(self._start("worker", self.address, *flags, **options))
        return self.workers[-1]

    def client(self):
        return Client(self.address, set_as_default=False, timeout=120)

    def sandboxes(self):
        return alive([child for worker in alive(self.workers) for child in worker.children()])

    def _start(self, *arguments, **options):
        command = [*quickly("dask"), *arguments, *LOOPBACK]
        return self._stack.enter_context(background(command, cwd=self._folder, **options))


@contextmanager
def cluster_in(folder):
    with ExitStack() as stack:
        yield Cluster(stack, folder)


def share_done(path, replications=None):
    """Straight from Zarr, which is quick enough to poll."""
    with suppress(FileNotFoundError, ValueError):
        status = zarr.open_array(path / "status", mode="r")[..., :replications, :]
        return float((status != 0).mean())
    return 0.0


def kill_and_rerun(cluster, study, path, victim, rng, prefect=False):
    """SIGKILL the victim at a random moment, then run again. Gives the share done at the kill.

    A fifth of the moments fall while the cube is being laid out. With ``prefect``, both runs
    are flows on the cluster. Otherwise the first is direct, and the second is in this process.
    """

    def command():
        cluster.staff(2)
        flags = [] if prefect else ["--direct"]
        return [*PANELCUBE, "run", study, "--out", path, "--scheduler", cluster.address, *flags]

    share, delay = max(rng.uniform(-0.15, 0.6), 0), rng.uniform(0, 0.1)
    with background(command(), stderr=subprocess.PIPE, text=True) as flow:
        wait_for(lambda: flow.poll() is not None or (path.exists() and share_done(path) >= share))
        time.sleep(delay)
        sandboxes = cluster.sandboxes()
        target = {"worker": rng.choice(cluster.workers), "scheduler": cluster.scheduler}
        with suppress(psutil.NoSuchProcess):
            target.get(victim, flow).kill()
        done = share_done(path)
        message = flow.communicate(timeout=400)[1]
    assert "Traceback" not in message, message
    if victim == "worker":
        assert flow.returncode == 0 and share_done(path) == 1, message
    elif victim == "scheduler" and share_done(path) < 1:
        assert flow.returncode == 4 and "Lost the Dask scheduler" in message, message
    if victim != "scheduler":
        wait_for(lambda: not alive(sandboxes))
    if prefect:
        succeed(command())
    else:
        run_here(study, path)
    return done
