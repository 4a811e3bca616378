"""Runs one pod with podman as a kubelet would. A field that it does not know is an error."""

import base64
import itertools
import os
import re
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from chart import Object, quantity
from images import CGROUP
from network import RESOLV_CONF, Endpoint
from processes import http_get, output, wait_until

POD_FIELDS = {"containers", "dnsConfig", "restartPolicy", "securityContext", "volumes"}
POD_FIELDS |= {"shareProcessNamespace", "terminationGracePeriodSeconds"}
# These need an API server or a scheduler to mean anything.
POD_FIELDS |= {"affinity", "automountServiceAccountToken", "enableServiceLinks"}
POD_FIELDS |= {"topologySpreadConstraints"}
CONTAINER_FIELDS = {"args", "command", "env", "image", "imagePullPolicy", "lifecycle", "name"}
CONTAINER_FIELDS |= {"livenessProbe", "ports", "readinessProbe", "resources", "securityContext"}
CONTAINER_FIELDS |= {"volumeMounts"}

# Finds an object by its kind and name.
Lookup = Callable[[str, str], Object]


def weigh_pods() -> None:
    """On a busy machine, their common cgroup would get the time of one process for all of them."""
    for name, weight in (f"cpu/{CGROUP}/cpu.shares", 8 * 1024), (f"{CGROUP}/cpu.weight", 8 * 100):
        if (file := Path("/sys/fs/cgroup", name)).exists():
            file.write_text(str(weight))


@dataclass
class Probe:
    spec: Object
    due: float
    failures: int = 0


class Pod:
    def __init__(
        self, name: str, template: Object, address: str, directory: Path, claims: dict[str, Path]
    ) -> None:
        self.name, self.template, self.address, self.directory = name, template, address, directory
        self.spec: Object = template["spec"]
        (self.container,) = self.spec["containers"]
        assert self.spec.keys() <= POD_FIELDS and self.container.keys() <= CONTAINER_FIELDS
        self.ports = {p["name"]: p["containerPort"] for p in self.container.get("ports", [])}
        self.volumes = {v["name"]: directory / v["name"] for v in self.spec.get("volumes", [])}
        self.volumes |= claims
        for volume in directory, *self.volumes.values():
            volume.mkdir(parents=True, exist_ok=True)
        for in_memory in self.spec.get("volumes", []):
            if in_memory.get("emptyDir", {}).get("medium") == "Memory":
                size = f"size={int(quantity(in_memory['emptyDir']['sizeLimit']))}"
                output("mount", "-t", "tmpfs", "-o", size, "tmpfs", self.volumes[in_memory["name"]])
        for volume in self.volumes.values():
            os.chown(volume, 0, self.spec["securityContext"]["fsGroup"])
            volume.chmod(0o2770)
        self.projected: dict[str, dict[str, bytes]] = {}
        self.ready = False
        self.exit_statuses: list[int] = []
        # Set once the pod is being deleted.
        self.grace_seconds: int | None = None
        self.thread = threading.Thread(target=self.supervise, daemon=True)

    def __repr__(self) -> str:
        return self.name

    @property
    def available(self) -> bool:
        return self.ready and self.grace_seconds is None

    @property
    def id(self) -> str:
        return (self.directory / "id").read_text()

    def endpoint(self) -> Endpoint:
        labels = self.template["metadata"]["labels"]
        labels = labels | {"statefulset.kubernetes.io/pod-name": self.name}
        return Endpoint(self.name, self.address, labels, self.ports, self.available)

    def log(self) -> str:
        path = self.directory / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    def result(self) -> int:
        """Waits for a pod that is not restarted, and gives its exit status."""
        wait_until(lambda: not self.thread.is_alive(), seconds=900)
        return self.exit_statuses[-1]

    def delete(self, grace_seconds: int | None = None) -> None:
        default = self.spec.get("terminationGracePeriodSeconds", 30)
        self.grace_seconds = default if grace_seconds is None else grace_seconds

    def runc(self, action: str, *arguments: str) -> None:
        output("runc", action, self.id, *arguments)

    def project(self, lookup: Lookup) -> None:
        """Brings Secrets and ConfigMaps up to date, with all of a volume's files in one step."""
        for volume in self.spec.get("volumes", []):
            if secret := volume.get("secret"):
                data = lookup("Secret", secret["secretName"])["data"]
                files = {i["path"]: base64.b64decode(data[i["key"]]) for i in secret["items"]}
            elif "configMap" in volume:
                data = lookup("ConfigMap", volume["configMap"]["name"])["data"]
                files = {name: text.encode() for name, text in data.items()}
            else:
                continue
            if files == self.projected.get(volume["name"]):
                continue
            root, version = self.volumes[volume["name"]], f"..{time.time_ns()}"
            (root / version).mkdir()
            for name, content in files.items():
                (root / version / name).write_bytes(content)
                if not (root / name).is_symlink():
                    (root / name).symlink_to(f"..data/{name}")
            (root / "..next").symlink_to(version)
            (root / "..next").rename(root / "..data")
            self.projected[volume["name"]] = files

    def podman_command(self) -> list[str]:
        pod, own = self.spec["securityContext"], self.container["securityContext"]
        assert pod["seccompProfile"] == {"type": "RuntimeDefault"}
        limits = self.container["resources"]["limits"]
        options = [
            f"--cidfile={self.directory}/id",
            f"--network=ns:/run/netns/{self.address}",
            f"--cgroup-parent=/{CGROUP}",
            f"--hostname={self.name}",
            f"--user={pod['runAsUser']}:{pod['runAsGroup']}",
            f"--group-add={pod['fsGroup']}",
            f"--read-only={own['readOnlyRootFilesystem']}",
            f"--security-opt=no-new-privileges={not own['allowPrivilegeEscalation']}",
            f"--cap-drop={','.join(own['capabilities']['drop'])}",
            f"--init={self.spec.get('shareProcessNamespace', False)}",
            f"--memory={int(quantity(limits['memory']))}",
        ]
        if "cpu" in limits:
            options.append(f"--cpus={min(quantity(limits['cpu']), os.cpu_count() or 1)}")

        extra = self.spec.get("dnsConfig", {}).get("options", [])
        resolver = RESOLV_CONF + "".join(f" {o['name']}:{o['value']}" for o in extra)
        hosts = f"127.0.0.1 localhost\n{self.address} {self.name}"
        for name, text in ("resolv.conf", resolver), ("hosts", hosts):
            (self.directory / name).write_text(text + "\n")
            options.append(f"--volume={self.directory / name}:/etc/{name}:ro")
        for mount in self.container.get("volumeMounts", []):
            mode = "ro" if mount.get("readOnly") else "rw"
            options.append(f"--volume={self.volumes[mount['name']]}:{mount['mountPath']}:{mode}")

        fields = {"metadata.name": self.name, "status.podIP": self.address}
        env = {
            v["name"]: v.get("value") or fields[v["valueFrom"]["fieldRef"]["fieldPath"]]
            for v in self.container.get("env", [])
        }
        options += [f"--env={name}={value}" for name, value in env.items()]
        command = self.container.get("command", [])
        options += [f"--entrypoint={program}" for program in command[:1]]
        arguments = [
            re.sub(r"\$\((\w+)\)", lambda found: env.get(found[1], found[0]), argument)
            for argument in command[1:] + self.container.get("args", [])
        ]
        always = (
            "podman run --pull=never --no-healthcheck --read-only-tmpfs=false --http-proxy=false"
        )
        return [*always.split(), *options, self.container["image"], *arguments]

    def supervise(self) -> None:
        # Kubernetes restarts a container at once the first time, and then backs off.
        for delay in itertools.chain([0, 0], itertools.repeat(10)):
            start = time.monotonic() + delay
            while time.monotonic() < start and self.grace_seconds is None:
                time.sleep(0.1)
            if self.grace_seconds is not None:
                return
            self.exit_statuses.append(self.run_container())
            if self.spec.get("restartPolicy") == "Never":
                return

    def run_container(self) -> int:
        (self.directory / "id").unlink(missing_ok=True)
        with (self.directory / "log").open("a") as log:
            process = subprocess.Popen(
                self.podman_command(), stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        wait_until(lambda: process.poll() is not None or self.is_running())
        weigh_pods()
        probes = {
            kind: Probe(spec, time.monotonic() + spec.get("initialDelaySeconds", 0))
            for kind in ("readinessProbe", "livenessProbe")
            if (spec := self.container.get(kind))
        }
        self.ready = "readinessProbe" not in probes
        is_live = True
        while process.poll() is None and is_live and self.grace_seconds is None:
            for kind, probe in probes.items():
                if time.monotonic() < probe.due:
                    continue
                probe.due = time.monotonic() + probe.spec.get("periodSeconds", 10)
                probe.failures = 0 if self.passes(probe.spec) else probe.failures + 1
                has_failed = probe.failures >= probe.spec.get("failureThreshold", 3)
                if kind == "livenessProbe":
                    is_live = not has_failed
                elif has_failed or not probe.failures:
                    self.ready = not has_failed
            time.sleep(0.05)
        self.ready = False
        self.stop(process)
        return process.wait()

    def is_running(self) -> bool:
        if not (self.directory / "id").exists():
            return False
        state = subprocess.run(["runc", "state", self.id], capture_output=True, check=False)
        return b'"running"' in state.stdout

    def stop(self, process: subprocess.Popen[bytes]) -> None:
        began = time.monotonic()
        hook = self.container.get("lifecycle", {}).get("preStop")
        term_at = hook["sleep"]["seconds"] if hook else 0
        image = self.container["image"]
        is_told = False
        while process.poll() is None:
            waited = time.monotonic() - began
            if waited >= (30 if self.grace_seconds is None else self.grace_seconds):
                self.signal("KILL")
            elif waited >= term_at and not is_told:
                named = output("podman", "image", "inspect", "-f={{.Config.StopSignal}}", image)
                self.signal(named.strip() or "TERM")
                is_told = True
            time.sleep(0.1)

    def signal(self, name: str) -> None:
        """Does nothing to a container that has just ended."""
        subprocess.run(["runc", "kill", self.id, name], capture_output=True, check=False)
        if name == "KILL":
            subprocess.run(["runc", "resume", self.id], capture_output=True, check=False)

    def passes(self, probe: Object) -> bool:
        timeout = probe.get("timeoutSeconds", 1)
        try:
            if request := probe.get("httpGet"):
                url = f"http://{self.address}:{self.ports[request['port']]}{request['path']}"
                return http_get(url, timeout) is not None
            if request := probe.get("tcpSocket"):
                socket.create_connection(
                    (self.address, self.ports[request["port"]]), timeout
                ).close()
                return True
            command = ["runc", "exec", self.id, *probe["exec"]["command"]]
            quiet = subprocess.DEVNULL
            return not subprocess.call(
                command, stdin=quiet, stdout=quiet, stderr=quiet, timeout=timeout
            )
        except (OSError, subprocess.TimeoutExpired):
            return False
