"""A real SLURM of two nodes, whose daemons, key and state all live in a temporary folder.

Each node has namespaces of its own: a host name, a network that reaches only the other and the controller, its own
processes, and its own scratch and shared memory. All other files are shared, as on a cluster.
"""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROJECT = Path(__file__).parents[2]
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")
NETWORK = "192.0.2"  # reserved for examples
NODES = {"node2": f"{NETWORK}.2", "node3": f"{NETWORK}.3"}

CONFIG = """
ClusterName=avmpi
SlurmctldHost=head({network}.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={root}/munge.socket,cred_expire=10
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/scratch/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
MinJobAge=3600
ReturnToService=2
SlurmdTimeout=15
KillWait=5
NodeName=node[2-3] CPUs=2 RealMemory=8000
PartitionName=test Nodes=ALL Default=YES State=UP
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
        self.env |= {"SNIC_TMP": str(root / "scratch"), "XDG_CACHE_HOME": str(root / "scratch/cache")}
        self.env.pop("AVMPI_CACHE_DIR", None)
        self.root, self.nodes = root, {}

    def boot(self, node):
        """All the node's processes end with its first."""
        setup = (
            f"hostname {node} && mount -t tmpfs scratch $SNIC_TMP && mount -t tmpfs shm /dev/shm && "
            "read -r linked && ip link set lo up && "
            f"ip address add {NODES[node]}/24 dev eth0 && ip link set eth0 up && "
            "mkdir $SNIC_TMP/spool && { slurmd -D & wait; }"
        )
        apart = ["unshare", "--net", "--uts", "--ipc", "--mount", "--pid", "--mount-proc", "--kill-child"]
        with (self.root / f"{node}.log").open("a") as log:
            self.nodes[node] = process = subprocess.Popen(
                [*apart, "sh", "-c", setup], stdin=subprocess.PIPE, stdout=log, stderr=log, env=self.env
            )
        until(lambda: not Path(f"/proc/{process.pid}/ns/net").samefile("/proc/self/ns/net"), "its network", 30)
        self.call("ip", "link", "add", node, "type", "veth", "peer", "name", "eth0", "netns", process.pid)
        self.call("ip", "link", "set", node, "master", "switch", "up")
        process.stdin.write(b"\n")
        process.stdin.close()

    def lose(self, node):
        """As in a power cut: its cable goes dead first, so that no one is told."""
        self.call("ip", "link", "delete", node)
        process = self.nodes.pop(node)
        process.kill()
        process.wait()

    def await_idle(self):
        until(lambda: self.call("sinfo", "-h", "-o", "%t", check=False) == "idle", f"the nodes; see {self.root}", 120)

    def files_on(self, node, pattern):
        """In its own scratch."""
        return list(Path(f"/proc/{self.nodes[node].pid}/root{self.root}/scratch").glob(pattern))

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
    (root / "slurm.conf").write_text(CONFIG.format(root=root, network=NETWORK))
    hosts = {"localhost": "127.0.0.1", "head": f"{NETWORK}.1", **NODES}
    (root / "hosts").write_text("".join(f"{address} {name}\n" for name, address in hosts.items()))
    assert not Path("/proc/self/ns/mnt").samefile(f"/proc/{os.getppid()}/ns/mnt"), "Use `make test-slurm`."
    slurm.call("mount", "--bind", root / "hosts", "/etc/hosts")
    slurm.call("ip", "link", "add", "switch", "type", "bridge")
    slurm.call("ip", "address", "add", f"{hosts['head']}/24", "dev", "switch")
    slurm.call("ip", "link", "set", "switch", "up")
    (root / "munge.key").touch(0o600)
    (root / "munge.key").write_bytes(os.urandom(128))
    (root / "state").mkdir()
    (root / "scratch").mkdir()
    root.chmod(0o755)  # munged wants its socket within everyone's reach
    files = [f"--{name}-file={root}/munge.{name}" for name in ("key", "pid", "seed")]
    munged = ["munged", "--foreground", f"--socket={root}/munge.socket", *files]
    with ExitStack() as daemons:
        daemons.enter_context(_daemon(root / "munged.log", *munged, env=slurm.env))
        until((root / "munge.socket").exists, f"munged; see {root}/munged.log", 30)
        daemons.enter_context(_daemon(root / "slurmctld.log", "slurmctld", "-D", env=slurm.env))
        daemons.callback(lambda: [slurm.lose(node) for node in list(slurm.nodes)])
        for node in NODES:
            slurm.boot(node)
        slurm.await_idle()
        try:
            yield slurm
        finally:
            slurm.call("scancel", "--partition=test")
            until(lambda: not slurm.call("squeue", "--noheader"), "the last jobs to end", 90)
