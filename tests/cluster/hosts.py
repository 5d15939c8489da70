"""A SLURM controller and two nodes with GlusterFS between them, on one machine.

Each host has its own network, name, mounts and process ids. The bridge that joins them lies within
the controller's network and has no route out. A host ends with its first process, which waits on a
pipe from the tests, so that nothing outlives them even if they are killed.
"""

import os
import shlex
import shutil
import subprocess
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from making import BIN, ROOT

CONTROLLER, NODES = "head", ("node1", "node2")
ADDRESSES = {CONTROLLER: "10.77.0.1", "node1": "10.77.0.2", "node2": "10.77.0.3"}
SHARED, PRIVATE = Path("/run/shared"), Path("/run/private")
PATIENCE = 300  # seconds: ten times the longest step on a busy machine
PACKAGES = {
    "ip": "iproute2",
    "nsenter": "util-linux",
    "munged": "munge",
    "slurmd": "slurm-wlm",
    "slurmctld": "slurm-wlm",
    "glusterfsd": "glusterfs-server",
    "strace": "strace",
    "mpiexec.openmpi": "openmpi-bin",
}
PATH = os.pathsep.join([str(BIN), "/usr/sbin", "/usr/bin", "/sbin", "/bin"])

SLURM = """
ClusterName=tests
SlurmctldHost=head
SlurmUser=root
AuthInfo=socket=/run/munge/socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation=/run/slurm
SlurmdSpoolDir=/run/slurm
TmpFS=/run/tmp
MailProg=/bin/true
MessageTimeout=20
BatchStartTimeout=120
ReturnToService=2
KillWait=10
NodeName=node[1-2] CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""
BRICK = """
volume disk
  type storage/posix
  option directory /run/brick
  option volume-id {volume}
end-volume
volume locks
  type features/locks
  subvolumes disk
end-volume
volume brick
  type performance/io-threads
  subvolumes locks
end-volume
volume server
  type protocol/server
  option transport-type tcp
  option transport.socket.bind-address {address}
  option transport.socket.listen-port 24010
  option auth.addr.brick.allow *
  option auth-path brick
  subvolumes brick
end-volume
"""
# As on NFS, a client keeps its writes until it closes the file or lets go of a lock.
CLIENT = """
volume remote
  type protocol/client
  option transport-type tcp
  option remote-host {address}
  option remote-port 24010
  option remote-subvolume brick
  option ping-timeout 0
end-volume
volume cached
  type performance/write-behind
  option flush-behind off
  subvolumes remote
end-volume
"""


class Unavailable(Exception):
    """This machine cannot hold the cluster. It says nothing about flowcore."""


@contextmanager
def skipped_if_unavailable():
    try:
        yield
    except (Unavailable, OSError, subprocess.TimeoutExpired) as reason:
        pytest.skip(f"no cluster on this machine: {reason}")


def require_a_capable_machine():
    if os.geteuid():
        raise Unavailable("it needs root, to make namespaces")
    missing = {package for tool, package in PACKAGES.items() if not shutil.which(tool, path=PATH)}
    if not list(Path("/usr/lib").glob("*/pmix2/lib/libpmix.so")):
        missing.add("libpmix-dev")
    if missing:
        raise Unavailable(f"it needs Debian's {', '.join(sorted(missing))}")
    if not Path("/dev/fuse").exists():
        raise Unavailable("it needs /dev/fuse, to mount the shared folder")


def wait_until(condition, what, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {patience} s for {what}")
        time.sleep(0.1)
    return result


class Host:
    def __init__(self, name, folder):
        self.name, self._folder = name, folder
        apart = ["--net", "--mount", "--uts", "--ipc", "--pid", "--mount-proc"]
        self._keeper = subprocess.Popen(
            ["unshare", *apart, "--fork", "--kill-child", "bash", "-c", "echo up; read"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if (said := self._keeper.stdout.readline()) != "up\n":
            self._keeper.communicate()
            raise Unavailable(f"namespaces cannot be made: {said}")
        self.pid = psutil.Process(self._keeper.pid).children()[0].pid

    def start(self, *command, env=None, cwd="/", **options):
        environment = {
            "PATH": PATH,
            "HOME": str(PRIVATE),
            "TMPDIR": "/run/tmp",
            "LANG": "C.UTF-8",
            "SLURM_CONF": str(self._folder / "slurm.conf"),
            "PYTHONPATH": os.pathsep.join([str(self._folder), str(ROOT / "tests")]),
            "MPI4PY_LIBMPI": "libmpi.so.40",
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,tcp",
        }
        environment |= {k: v for k, v in os.environ.items() if k.startswith(("OPENBLAS", "NUMBA"))}
        entered = ["nsenter", "-t", self.pid, "-n", "-m", "-u", "-i", "-p", "env", "-C", cwd]
        return subprocess.Popen(
            list(map(str, [*entered, *command])),
            env=environment | (env or {}),
            **{"stdin": subprocess.DEVNULL, "text": True} | options,
        )

    def run(self, *command, **options):
        process = self.start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)
        try:
            output, errors = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    def set_up(self, script):
        if (done := self.run("bash", "-ec", script)).returncode:
            raise Unavailable(f"{self.name} could not be set up: {done.stderr}")

    def serve(self, *command):
        log = self._folder / f"{self.name}.{command[0]}.log"
        self.set_up(f"{shlex.join(map(str, command))} >>{shlex.quote(str(log))} 2>&1 &")

    def outside(self, path):
        """The name by which the tests reach a path of this host."""
        return Path(f"/proc/{self.pid}/root{path}")

    def kill(self):
        """As a power cut would: every process of the host at once, with no warning."""
        if self._keeper.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, 9)
            self._keeper.communicate(timeout=PATIENCE)


class Cluster:
    def __init__(self, folder):
        self.folder, self.hosts = folder, {}

    @property
    def head(self):
        return self.hosts[CONTROLLER]

    def stand_up(self):
        require_a_capable_machine()
        volume, address = uuid.uuid4(), ADDRESSES[CONTROLLER]
        for name, text in {
            "slurm.conf": SLURM,
            "cgroup.conf": "CgroupPlugin=cgroup/v1\n",  # version 2 would want systemd
            "brick.vol": BRICK.format(volume=volume, address=address),
            "client.vol": CLIENT.format(address=address),
            "hosts": "127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in ADDRESSES.items()),
            "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
            "munge.key": uuid.uuid4().hex,
        }.items():
            (self.folder / name).write_text(text)
        (self.folder / "munge.key").chmod(0o600)
        self._boot(CONTROLLER).set_up(
            f"""ip link add eth0 type bridge
            ip address add {address}/24 dev eth0
            ip link set eth0 up
            mkdir /run/brick"""
        )
        os.setxattr(self.head.outside("/run/brick"), "trusted.glusterfs.volume-id", volume.bytes)
        self.head.serve("glusterfsd", "-N", "-l", "/dev/stdout", "-f", self.folder / "brick.vol")
        listening = ("ss", "-Hltn", "sport = 24010")
        self._await(lambda: self.head.run(*listening).stdout, "the file server")
        self._join(self.head, "slurmctld", "-D")
        self.restore()

    def restore(self):
        """End every job, start any node that is down, and wait until both are idle."""
        self.head.run("scancel", "--user=root")
        for name in NODES:
            if name not in self.hosts:
                self._add_node(name)

        def idle():
            states = self.head.run("sinfo", "-hN", "-o", "%t").stdout.split()
            for name, state in zip(NODES, states, strict=False):
                if state.startswith(("down", "drain")):
                    self.head.run("scontrol", "update", f"nodename={name}", "state=resume")
            return states == ["idle"] * len(NODES)

        self._await(idle, "idle nodes")

    def lose(self, name):
        """Kill a node, and spare SLURM the five minutes that it would wait for a sign of life."""
        self.hosts.pop(name).kill()
        self.head.run("scontrol", "update", f"nodename={name}", "state=down", "reason=lost")

    def take_down(self):
        while self.hosts:
            self.hosts.popitem()[1].kill()

    def _boot(self, name):
        host = self.hosts[name] = Host(name, self.folder)
        folder = shlex.quote(str(self.folder))
        host.set_up(
            f"""hostname {name}
            mount -t tmpfs tmpfs /run
            mount -t tmpfs tmpfs /dev/shm
            mount -t sysfs sysfs /sys
            mount --bind {folder}/hosts /etc/hosts
            mount --bind {folder}/nsswitch.conf /etc/nsswitch.conf
            mkdir /run/tmp /run/munge /run/slurm /run/gluster {SHARED} {PRIVATE}
            ip link set lo up"""
        )
        return host

    def _add_node(self, name):
        host, link = self._boot(name), f"to{uuid.uuid4().hex[:8]}"
        pair = f"{link} up master eth0 type veth peer name eth0 netns {host.pid}"
        joined = ["nsenter", "-t", str(self.head.pid), "-n", "ip", "link", "add", *pair.split()]
        done = subprocess.run(joined, env={"PATH": PATH}, capture_output=True, text=True)
        if done.returncode:
            raise Unavailable(f"{name} cannot be linked to the bridge: {done.stderr}")
        # A node that comes back needs its old hardware address, which the others remember.
        host.set_up(
            f"""ip link set eth0 address 02:00:00:00:00:0{NODES.index(name) + 1} up
            ip address add {ADDRESSES[name]}/24 dev eth0"""
        )
        self._join(host, "slurmd", "-D")

    def _join(self, host, *daemon):
        files = {"socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        own = [f"--{option}=/run/munge/{name}" for option, name in files.items()]
        host.serve("munged", "-F", "--force", f"--key-file={self.folder}/munge.key", *own)
        host.serve("glusterfs", "-N", "-l", "/dev/stdout", "-f", self.folder / "client.vol", SHARED)
        ready = f"test -S /run/munge/socket && mountpoint -q {SHARED} && ls {SHARED}"
        self._await(lambda: not host.run("bash", "-c", ready).returncode, f"{host.name}'s mount")
        host.serve(*daemon)

    def _await(self, condition, what):
        try:
            wait_until(condition, what, 120)
        except TimeoutError as error:
            raise Unavailable(f"it {error}; the logs are in {self.folder}") from None
