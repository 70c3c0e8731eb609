"""A run on SLURM through dask-jobqueue."""

import os
import subprocess
from contextlib import ExitStack

import pytest
import xarray as xr

from tests.processes import started, wait_for, written
from tests.servers.jobs import long_workflow

CONFIGURATION = """
ClusterName=tests
SlurmctldHost=testhost(127.0.0.1)
SlurmUser=root
# Nothing else is on this network, so the daemons need no keys.
AuthType=auth/none
CredType=cred/none
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/ended.txt
PlugStackConfig=/dev/null
MailProg=/bin/true
# Jobs are plain processes, since the machine's control groups are not ours to use.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
# The node has room for two jobs, whatever the machine has.
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=testhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=tests Nodes=testhost Default=YES
"""
SCRIPT = """
import tilegeo
from dask_jobqueue import SLURMCluster

loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
worker = ["--host 127.0.0.1", "--no-dashboard", "--dashboard-address 127.0.0.1:0"]
with SLURMCluster(
    cores=1, memory="4GB", scheduler_options=loopback, worker_extra_args=worker
) as cluster:
    cluster.adapt(minimum_jobs=0, maximum_jobs=2)
    assert not cluster.workers
    tilegeo.run("workflow.toml", scheduler=cluster, report=False)
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture
def slurm(servers, tmp_path, monkeypatch):
    """Gives the file in which SLURM lists the jobs that have ended."""
    folder, programs = tmp_path / "slurm", servers / "slurm" / "usr"
    for name in ("state", "spool"):
        (folder / name).mkdir(parents=True)
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    # The only one that this build has.
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:{programs / 'bin'}")
    with ExitStack() as stack:
        stack.enter_context(started([programs / "sbin/slurmctld-wlm", "-D"], folder))
        stack.enter_context(
            started(
                [programs / "sbin/slurmd-wlm", "-D", "-d", programs / "sbin/slurmstepd-wlm"], folder
            )
        )
        wait_for(lambda: output_of("sinfo", "--noheader", "--format=%T") == "idle")
        yield folder / "ended.txt"
        output_of("scancel", "--user=root")


def test_adaptive_cluster_grows_from_no_jobs_and_completes_a_run(slurm, run, tmp_path):
    workflow = long_workflow(tmp_path)
    written(workflow, tmp_path)
    with started(["python", "-c", SCRIPT], tmp_path) as script:
        assert script.wait(300) == 0, script.log.read_text()
    wait_for(lambda: not output_of("squeue", "--noheader"))
    assert "Name=dask-worker" in slurm.read_text()
    expected = run(workflow | {"output": {"path": str(tmp_path / "local.zarr")}})
    xr.testing.assert_allclose(xr.open_zarr(workflow["output"]["path"]), expected, atol=1e-9)
