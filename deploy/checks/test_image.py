"""The image, as a release of one pod."""

import subprocess
from pathlib import Path

import pytest
import redis

from chart import find, pod_template, render
from processes import output, wait_until
from release import Release

# What Kubernetes sets for a Service named keyloom in pods that have service links.
SERVICE_LINKS = {
    "KEYLOOM_PORT": "tcp://127.0.0.1:6379",
    "KEYLOOM_PORT_6379_TCP_PORT": "6379",
    "KEYLOOM_SERVICE_HOST": "127.0.0.1",
    "KEYLOOM_METRICS_PORT": "tcp://127.0.0.1:9121",
}


def test_the_pod_is_a_confined_cache_that_fits_its_limits(release: Release) -> None:
    values = {"resources": {"limits": {"cpu": 1, "memory": "256Mi"}}}
    release.rendered = render(values | {"auth": {"existingSecret": "login"}})
    (container,) = pod_template(find(release.rendered, "StatefulSet"))["spec"]["containers"]
    container["env"] = [{"name": name, "value": value} for name, value in SERVICE_LINKS.items()]
    release.apply()
    (pod,) = release.servers
    assert pod.passes(container["livenessProbe"])

    pid = output("podman", "inspect", "--format={{.State.Pid}}", pod.id).strip()
    status = {
        " ".join(line.split()) for line in Path(f"/proc/{pid}/status").read_text().split("\n")
    }
    assert {"Uid: 65532 65532 65532 65532", "Seccomp: 2", "NoNewPrivs: 1"} <= status
    assert "CapBnd: 0000000000000000" in status
    info = release.client().info("everything")
    assert (info["shards"], info["maxmemory_policy"]) == (1, "allkeys-lru")
    assert 0 < info["maxmemory"] < 256 * 2**20
    with pytest.raises(redis.AuthenticationError):
        redis.Redis(pod.address).get("key")

    release.helm_test()
    assert release.client().info()["keyspace_misses"] >= 1000
    assert release.client().dbsize() == 0

    pod.delete()
    assert pod.result() == 0
    assert not list(pod.volumes["data"].iterdir())


def test_the_append_only_file_outlives_a_crash(release: Release) -> None:
    persistence = {"enabled": True, "appendOnly": True}
    release.install({"persistence": persistence, "settings": {"appendfsync": "always"}})
    release.client().set("kept", "value")
    with release.cluster.lost(*release.servers):
        pass
    release.cluster.wait_for_rollout()
    assert release.client().get("kept") == "value"


def test_the_health_check_follows_the_server() -> None:
    image = pod_template(find(render({}), "StatefulSet"))["spec"]["containers"][0]["image"]
    name = output(
        "podman", "run", "--detach", "--network=none", "--env=KEYLOOM_PORT=7000", image
    ).strip()

    def is_healthy() -> bool:
        return subprocess.call(["podman", "healthcheck", "run", name]) == 0

    try:
        wait_until(is_healthy)
        output("podman", "kill", "--signal=STOP", name)
        assert not is_healthy()
    finally:
        output("podman", "rm", "--force", "--time=0", name)
