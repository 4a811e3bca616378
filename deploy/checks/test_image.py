"""The image, started as the chart's pods start it."""

import signal
from pathlib import Path

import pytest
import redis

from chart import find, render
from conftest import NewPod
from pods import Image

# What Kubernetes sets for a Service named keyloom in pods that have service links.
SERVICE_LINKS = {
    "KEYLOOM_PORT": "tcp://127.0.0.1:6379",
    "KEYLOOM_PORT_6379_TCP_PORT": "6379",
    "KEYLOOM_SERVICE_HOST": "127.0.0.1",
    "KEYLOOM_METRICS_PORT": "tcp://127.0.0.1:9121",
}


def test_the_default_pod_is_an_unprivileged_cache_with_a_password(new_pod: NewPod) -> None:
    pod = new_pod(render({}))
    pod.start(SERVICE_LINKS)
    assert pod.probe("livenessProbe")
    assert Path(f"/proc/{pod.pid}").stat().st_uid == pod.spec["securityContext"]["runAsUser"]
    assert pod.info()["maxmemory_policy"] == "allkeys-lru"
    with pytest.raises(redis.AuthenticationError):
        redis.Redis(pod.address).get("key")
    assert pod.stop(signal.SIGTERM) == 0
    assert not list((pod.volumes / "data").iterdir())


def test_a_pod_with_a_volume_restarts_with_its_keys(new_pod: NewPod) -> None:
    pod = new_pod(render({"persistence": {"enabled": True}}))
    pod.start({})
    pod.client().set("kept", "value")
    assert pod.stop(signal.SIGTERM) == 0
    pod.start({})
    assert pod.client().get("kept") == "value"


def test_helm_test_reaches_the_cache_and_writes_nothing(image: Image, new_pod: NewPod) -> None:
    pod = new_pod(render({}))
    pod.start({})
    image.run_to_completion(pod.release, find(pod.release, "Pod", "keyloom-test"))
    assert pod.info()["keyspace_misses"] >= 1000
    assert pod.client().dbsize() == 0
