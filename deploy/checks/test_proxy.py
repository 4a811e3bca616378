"""Three pods behind twemproxy."""

import os
import signal
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest
import redis

from chart import Object, find, pod_template, render
from conftest import NewPod
from pods import Image, ServerPod, environment, password, wait_until

KEYS = [f"check:{number}" for number in range(300)]


def listening() -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", 6379)) == 0


@pytest.fixture
def release(tmp_path: Path, hosts: Path) -> Iterator[list[Object]]:
    """A release whose proxy is running, before any of its pods has a name."""
    objects = render(
        {
            "pods": 3,
            "auth": {"password": "it's: #1 \\ $HOME"},
            "persistence": {"enabled": True},
            "proxy": {"timeoutMilliseconds": 10_000},
            "loadgen": {"enabled": True, "args": ["--requests", "20000"]},
        }
    )
    # The proxy shares its network and files with the pods here, so it gets its own part of each.
    for name, text in find(objects, "ConfigMap", "keyloom-proxy")["data"].items():
        moved = text.replace("/tmp/", f"{tmp_path}/run-").replace("/etc/proxy", str(tmp_path))
        (tmp_path / name).write_text(moved.replace("0.0.0.0", "127.0.0.1"))
    (container,) = pod_template(find(objects, "Deployment", "keyloom-proxy"))["spec"]["containers"]
    command = [part.replace("/etc/proxy", str(tmp_path)) for part in container["command"]]
    with subprocess.Popen(command, env=os.environ | environment(objects, container)) as proxy:
        try:
            wait_until(listening)
            yield objects
        finally:
            proxy.terminate()


def schedule(pods: list[ServerPod], index: int, address: str, hosts: Path) -> None:
    pods[index].address = address
    pods[index].start({"KEYLOOM_BIND": address, "KEYLOOM_SHARDS": "2"})
    names = [f"{pod.address} keyloom-{n}.keyloom-pods\n" for n, pod in enumerate(pods)]
    hosts.write_text("127.0.0.1 localhost keyloom\n" + "".join(names))


def readable(client: redis.Redis) -> set[str]:
    pipeline = client.pipeline(transaction=False)
    for key in KEYS:
        pipeline.get(key)
    replies = pipeline.execute(raise_on_error=False)
    return {key for key, reply in zip(KEYS, replies) if reply == key}


def test_a_lost_pod_takes_only_its_keys_and_brings_them_back(
    image: Image, release: list[Object], new_pod: NewPod, hosts: Path
) -> None:
    pods = [new_pod(release) for _ in range(3)]
    for index in range(3):
        schedule(pods, index, f"127.0.1.{index + 1}", hosts)
    with pytest.raises(redis.AuthenticationError):
        redis.Redis("127.0.0.1", protocol=2, driver_info=None).get("key")
    client = redis.Redis(
        "127.0.0.1", password=password(release), decode_responses=True, protocol=2, driver_info=None
    )
    job = find(release, "Job", "keyloom-loadgen-1")

    image.run_to_completion(release, job)
    client.mset({key: key for key in KEYS})
    held = [{key for key in KEYS if direct.exists(key)} for direct in map(ServerPod.client, pods)]
    assert all(len(keys) > len(KEYS) / 6 for keys in held)

    assert pods[1].stop(signal.SIGTERM) == 0
    assert readable(client) == held[0] | held[2]

    schedule(pods, 1, "127.0.1.9", hosts)
    wait_until(lambda: readable(client) == set(KEYS))
    image.run_to_completion(release, job)
