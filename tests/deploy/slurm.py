"""A real Slurm of one node, in namespaces of its own that have only loopback."""

import os
import subprocess

import pytest

from tests.deploy.recipes import PATH, check, tool
from tests.support import wait_for, wait_until_logged

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthType=auth/munge
# A requeued job waits for its credential to expire.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost CPUs=2 RealMemory=8192
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# Slurm resolves no name on a host whose only address is 127.0.0.1.
HOST = (
    "hostname localhost && ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo ready "
    "&& while true; do sleep 3600; done"
)
NAMESPACES = ("--net", "--uts", "--pid", "--mount")


class Slurm:
    def __init__(self, processes):
        for name in ("munged", "slurmctld", "slurmd", "sbatch", "openssl", "ip", "nsenter"):
            tool(name)
        unshare = [tool("unshare"), *NAMESPACES, "--fork", "--mount-proc", "--kill-child"]
        if os.geteuid() or subprocess.run([*unshare, "true"], capture_output=True).returncode:
            pytest.skip("a private Slurm needs root and namespaces")
        folder = processes.folder
        self._env = {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)

        # When this process ends, so does all that Slurm has started.
        host = processes.start(*unshare, "sh", "-c", HOST, env=self._env)
        wait_until_logged(host, "ready")
        self._enter = ["nsenter", f"--target={host.children()[0].pid}", *NAMESPACES]

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        munge = [f"--{flag}={folder}/munge.{suffix}" for flag, suffix in files.items()]
        # pytest's folders are closed to other users, which munged objects to unless forced.
        processes.start(*self._enter, "munged", "--foreground", "--force", *munge, env=self._env)
        wait_for((folder / "munge.socket").exists)
        controller = processes.start(*self._enter, "slurmctld", "-D", env=self._env)
        wait_until_logged(controller, "Running as primary")
        processes.start(*self._enter, "slurmd", "-D", env=self._env)
        wait_for(lambda: self.run("sinfo", "--noheader", "--format=%T") == "idle")

    def run(self, *words, cwd="/", env=()):
        env = os.environ | self._env | dict(env)
        return check(*self._enter, "env", f"--chdir={cwd}", *words, env=env).strip()

    def job(self, number):
        words = self.run("scontrol", "--oneliner", "show", "job", number).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def dask_processes(self):
        return [
            line for line in self.run("ps", "-e", "-o", "args").splitlines() if "/dask " in line
        ]
