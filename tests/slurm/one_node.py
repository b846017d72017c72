"""A real SLURM of one node, whose daemons, key and state all live in a temporary folder."""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROJECT = Path(__file__).parents[2]
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")

CONFIG = """
ClusterName=avmpi
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={root}/munge.socket,cred_expire=10
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
MinJobAge=3600
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=test Nodes=localhost Default=YES State=UP
"""


def until(condition, what, patience_s=600):
    give_up = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < give_up, f"Gave up waiting for {what}"
        time.sleep(0.5)
    return found


class Slurm:
    def __init__(self, root):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "SBATCH_"))}
        self.env = inherited | {"SLURM_CONF": str(root / "slurm.conf"), "AVMPI_SLURM_DIR": str(PROJECT / "slurm")}

    def call(self, *words, cwd=None, env=None, check=True):
        words, env = [str(word) for word in words], self.env | (env or {})
        result = subprocess.run(words, capture_output=True, text=True, timeout=120, cwd=cwd, env=env)
        assert not check or result.returncode == 0, result.stderr
        return result.stdout.strip()

    def submit(self, options, script, *arguments, cwd, env=None):
        return self.call("sbatch", "--parsable", *options, PROJECT / "slurm" / script, *arguments, cwd=cwd, env=env)

    def show(self, job):
        words = self.call("scontrol", "--oneliner", "show", "job", job).split()
        return dict(word.split("=", 1) for word in reversed(words) if "=" in word)

    def wait(self, job):
        return until(lambda: (facts := self.show(job))["JobState"] in ENDED and facts, f"job {job} to end")


@contextmanager
def _daemon(log, *words, env):
    with log.open("w") as file:
        process = subprocess.Popen(words, stdout=file, stderr=file, stdin=subprocess.DEVNULL, env=env)
    try:
        yield
    finally:
        process.send_signal(signal.SIGTERM)
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def running_slurm(root):
    addresses = subprocess.run(["ip", "--oneline", "address"], capture_output=True, text=True, check=True).stdout
    interfaces = {line.split()[1] for line in addresses.splitlines()}
    assert interfaces == {"lo"}, "SLURM listens on every address. Use `make test-slurm`, which leaves it only loopback."
    slurm = Slurm(root)
    (root / "slurm.conf").write_text(CONFIG.format(root=root))
    (root / "munge.key").touch(0o600)
    (root / "munge.key").write_bytes(os.urandom(128))
    (root / "state").mkdir()
    (root / "spool").mkdir()
    root.chmod(0o755)  # munged wants its socket within everyone's reach
    files = [f"--{name}-file={root}/munge.{name}" for name in ("key", "pid", "seed")]
    munged = ["munged", "--foreground", f"--socket={root}/munge.socket", *files]
    with ExitStack() as daemons:
        daemons.enter_context(_daemon(root / "munged.log", *munged, env=slurm.env))
        until((root / "munge.socket").exists, f"munged; see {root}/munged.log", 30)
        for name in ("slurmctld", "slurmd"):
            daemons.enter_context(_daemon(root / f"{name}.log", name, "-D", env=slurm.env))
        until(lambda: slurm.call("sinfo", "-h", "-o", "%t", check=False) == "idle", f"the node; see {root}/*.log", 60)
        try:
            yield slurm
        finally:
            slurm.call("scancel", "--partition=test")
            until(lambda: not slurm.call("squeue", "--noheader"), "the last jobs to end", 90)
