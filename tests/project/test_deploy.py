"""The recipes that need a container engine or a batch system agree with the code, and are safe."""

import re
from importlib import import_module
from pathlib import Path

import pytest
import yaml
from dask_jobqueue import SLURMCluster
from support.processes import succeed

from panelcube.flows.plan import make_plan
from panelcube.flows.schedules.entries import read_entries
from panelcube.flows.study import load_study

DEPLOY = Path(__file__).parents[2] / "deploy"


def test_compose_has_no_default_password_and_publishes_only_on_loopback():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    services = compose["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:4200:4200"]
    secrets = [
        value
        for service in services.values()
        for name, value in service.get("environment", {}).items()
        if re.search("PASSWORD|AUTH", name)
    ]
    assert len(secrets) == 4 and all(re.fullmatch(r"\$\{\w+:\?.*\}", one) for one in secrets)
    assert all(compose["networks"][name]["internal"] for name in services["scheduler"]["networks"])
    [entry] = read_entries(DEPLOY / "studies" / "schedules.toml").values()
    assert entry.scheduler in services["worker"]["command"] and entry.plan()


def test_prefect_yaml_names_the_flow_and_its_parameters():
    [deployment] = yaml.safe_load((DEPLOY / "prefect.yaml").read_text())["deployments"]
    module, _, name = deployment["entrypoint"].rpartition(".")
    flow = getattr(import_module(module), name)
    assert list(deployment["parameters"]) == flow.parameters.required


def test_kubernetes_exposes_nothing_outside_its_namespace():
    documents = list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
    assert {one["spec"]["type"] for one in documents if one["kind"] == "Service"} == {"ClusterIP"}
    [policy] = [one for one in documents if one["kind"] == "NetworkPolicy"]
    cluster = make_plan(load_study(DEPLOY / "studies" / "kubernetes.toml")).cluster
    assert cluster.arguments["namespace"] == policy["metadata"]["namespace"]


def test_the_slurm_study_makes_a_job_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = make_plan(load_study(DEPLOY / "studies" / "slurm.toml")).cluster
    assert table.find_class() is SLURMCluster
    options = table.arguments["scheduler_options"] | {"host": "127.0.0.1"}
    with SLURMCluster(**table.arguments | {"scheduler_options": options}) as cluster:
        script = cluster.job_script()
    assert re.search(r"tls://127\.0\.0\.1.*--nthreads 1 .*--nworkers 8", script)


@pytest.mark.parametrize("script", ["local-cluster.sh", "local-stack.sh", "slurm.sbatch"])
def test_shell_scripts_parse(script):
    assert not succeed(["bash", "-n", DEPLOY / script]).stderr
