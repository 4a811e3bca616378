"""Cluster mode: formed by its Jobs, split, restarted, grown and shrunk."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest
import redis
from redis.cluster import RedisCluster

from certificates import certificate
from kubelet import Pod
from processes import wait_until
from release import Release

KEYS = [f"key:{number}" for number in range(300)]
ON = {"enabled": True}


def resize(release: Release, primaries: int, replicas: int) -> None:
    """As Helm installs or upgrades, with the hooks on either side."""
    shape = {"primaries": primaries, "replicas": replicas}
    tls = {"existingSecret": "tls", "authorityKey": "tls.crt"} if release.authority else {}
    release.render({"cluster": shape, "persistence": ON, "networkPolicy": ON, "tls": tls})
    if release.servers:
        release.run("Job", "keyloom-shrink")
    release.apply()
    release.run("Job", "keyloom-grow")
    wait_until(lambda: len(release.servers) == primaries * (replicas + 1))
    infos = [release.client(pod.name).info("replication") for pod in release.servers]
    assert [i["connected_slaves"] for i in infos if i["role"] == "master"] == [replicas] * primaries


@contextmanager
def client(release: Release, service: str) -> Iterator[RedisCluster]:
    with RedisCluster(f"{service}.default.svc", 6379, **release.client_options()) as connected:
        yield connected


def write(release: Release, value: str, service: str = "keyloom") -> None:
    with client(release, service) as cluster:
        for key in KEYS:
            cluster.set(key, value)


def assert_holds(release: Release, value: str) -> None:
    with client(release, "keyloom") as cluster:
        assert [cluster.get(key) for key in KEYS] == [value] * len(KEYS)


def is_up(release: Release, pod: Pod) -> bool:
    """It serves keys, and misses no owner of a slot."""
    try:
        info = release.client(pod.name, timeout=5).execute_command("CLUSTER INFO")  # type: ignore[no-untyped-call]
    except redis.RedisError:
        return False
    return bool(info["cluster_state"] == "ok" and info["cluster_slots_ok"] == "16384")


def settle(release: Release) -> None:
    release.cluster.wait_for_rollout()
    wait_until(lambda: all(is_up(release, pod) for pod in release.servers))


def refuses_writes(node: redis.Redis, key: str) -> bool:
    try:
        node.set(key, "from the minority")
    except redis.exceptions.ClusterDownError:
        return True
    return False


def test_a_minority_stops_taking_writes_and_all_pods_rejoin_from_new_addresses(
    release: Release,
) -> None:
    resize(release, 3, 1)
    release.helm_test()
    write(release, "first")

    # The first pod has the lowest slots, and `key:0` is in one of them.
    old, *others = release.servers
    minority = release.client(old.name)
    with release.cluster.cut(old, only_from=others):
        wait_until(lambda: refuses_writes(minority, "key:0"))
        wait_until(lambda: sum(release.client(p.name).role()[0] == "master" for p in others) == 3)
        wait_until(lambda: all(is_up(release, pod) for pod in others))
        write(release, "from the majority", others[0].name)
        assert refuses_writes(minority, "key:0")
    wait_until(lambda: minority.info("replication").get("master_link_status") == "up")
    settle(release)
    assert_holds(release, "from the majority")

    heir = release.client(old.name)
    release.cluster.pods["keyloom-3"].delete()
    wait_until(lambda: heir.role()[0] == "master")
    settle(release)

    for pod in release.servers:
        release.client(pod.name).save()
    with release.cluster.lost(*release.servers):
        pass
    settle(release)
    assert_holds(release, "from the majority")


@pytest.mark.full
def test_upgrades_grow_and_shrink_it_with_its_keys(release: Release, tmp_path: Path) -> None:
    release.secrets["tls"] = certificate(tmp_path / "own")
    release.authority = tmp_path / "own.crt"
    resize(release, 3, 0)
    write(release, "kept")
    for shape in (4, 0), (3, 1), (3, 0):
        resize(release, *shape)
        assert_holds(release, "kept")
