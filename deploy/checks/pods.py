"""Runs the chart's pods from the image, in place of a kubelet.

scripts/test-deploy gives these checks network and mount namespaces of their own, so the pods keep
their real ports and each takes a loopback address.
"""

import base64
import json
import os
import signal
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import redis

from chart import DEPLOY, Object, find, pod_template


def wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)


def output(*command: str | Path, stdin: str = "") -> str:
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, timeout=120, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def http_get(url: str) -> str | None:
    """The body of a successful response."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            return str(response.read().decode())
    except (urllib.error.URLError, ConnectionError):
        return None


def password(release: list[Object]) -> str:
    return base64.b64decode(find(release, "Secret")["data"]["password"]).decode()


def environment(release: list[Object], container: Object) -> dict[str, str]:
    """The chart's only variables are references to the password."""
    return {variable["name"]: password(release) for variable in container.get("env", [])}


class Image:
    def __init__(self, directory: Path, build_stage: Path) -> None:
        self.buildah = ["buildah", "--storage-driver=vfs"]
        self.buildah += [f"--root={directory}/root", f"--runroot={directory}/run"]
        build = ["build", "--isolation=chroot", "--pull-never", "--tag=keyloom"]
        output(*self.buildah, *build, f"--build-context=build={build_stage}", DEPLOY)
        inspected = output(*self.buildah, "inspect", "--type=image", "keyloom")
        self.config: Object = json.loads(inspected)["OCIv1"]["config"]

    def command(self, container: Object, env: dict[str, str], mounts: list[str]) -> list[str]:
        """The command that runs a pod's container from a fresh copy of the image."""
        name = output(*self.buildah, "from", "--pull-never", "keyloom").strip()
        options = [f"--env={key}={value}" for key, value in env.items()]
        options += [f"--volume={mount}" for mount in mounts]
        program = container.get("command", self.config["Entrypoint"]) + container["args"]
        for key, value in env.items():
            program = [part.replace(f"$({key})", value) for part in program]
        return [*self.buildah, "run", "--isolation=chroot", *options, name, "--", *program]

    def run_to_completion(self, release: list[Object], workload: Object) -> str:
        (container,) = pod_template(workload)["spec"]["containers"]
        return output(*self.command(container, environment(release, container), []))


@dataclass
class ServerPod:
    image: Image
    release: list[Object]
    volumes: Path
    address: str = "127.0.0.1"
    process: subprocess.Popen[bytes] | None = None
    pid: int = 0

    @property
    def spec(self) -> Object:
        return dict(pod_template(find(self.release, "StatefulSet"))["spec"])

    def start(self, env: dict[str, str]) -> None:
        (container,) = self.spec["containers"]
        mounts = []
        for mount in container["volumeMounts"]:
            volume = self.volumes / mount["name"]
            volume.mkdir(parents=True, exist_ok=True)
            os.chown(volume, 0, self.spec["securityContext"]["fsGroup"])
            volume.chmod(0o770)
            mounts.append(f"{volume}:{mount['mountPath']}")
        (self.volumes / "password/password").write_text(password(self.release))
        command = self.image.command(container, env, mounts)
        process = self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        wait_until(lambda: process.poll() is not None or self.probe("readinessProbe"))
        assert process.poll() is None, "the server did not start"
        self.pid = self.info()["process_id"]

    def probe(self, name: str) -> bool:
        (container,) = self.spec["containers"]
        request = container[name]["httpGet"]
        (port,) = (p["containerPort"] for p in container["ports"] if p["name"] == request["port"])
        return http_get(f"http://{self.address}:{port}{request['path']}") is not None

    def client(self) -> redis.Redis:
        return redis.Redis(self.address, password=password(self.release), decode_responses=True)

    def info(self) -> Object:
        return dict(self.client().info("everything"))

    def stop(self, how: signal.Signals) -> int | None:
        """The exit status, if it was running."""
        if self.process is None or self.process.poll() is not None:
            return None
        os.kill(self.pid or self.process.pid, how)
        return self.process.wait(timeout=60)
