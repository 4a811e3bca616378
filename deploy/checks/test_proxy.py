"""Three pods behind twemproxy."""

import pytest
import redis

from processes import wait_until
from release import PASSWORD, Release

KEYS = [f"check:{number}" for number in range(300)]


def readable(client: redis.Redis) -> set[str]:
    pipeline = client.pipeline(transaction=False)
    for key in KEYS:
        pipeline.get(key)
    replies = pipeline.execute(raise_on_error=False)
    return {key for key, reply in zip(KEYS, replies) if reply == key}


def test_a_lost_pod_takes_only_its_keys_and_brings_them_back(release: Release) -> None:
    # As PowerShell saves it.
    release.secrets["login"] = {"password": f"{PASSWORD}\r\n".encode("utf-16")}
    release.install(
        {
            "pods": 3,
            "persistence": {"enabled": True},
            "networkPolicy": {"enabled": True},
            "proxy": {"replicas": 1, "timeoutMilliseconds": 3000},
            "loadgen": {"enabled": True, "args": ["--requests", "20000", "--verify"]},
        }
    )
    cluster, client = release.cluster, release.client()
    (proxy,) = cluster.component("proxy")
    lookups = cluster.network.names.queries_from(proxy.address)
    with pytest.raises(redis.AuthenticationError):
        redis.Redis("keyloom", protocol=2, driver_info=None).get("key")

    release.run("Job", "keyloom-loadgen-1")
    client.mset({key: key for key in KEYS})
    held = [readable(release.client(pod.name)) for pod in release.servers]
    assert all(len(keys) > len(KEYS) / 6 for keys in held)

    release.client("keyloom-1").save()
    with cluster.lost(release.servers[1]):
        wait_until(lambda: readable(client) == held[0] | held[2])
    wait_until(lambda: readable(client) == set(KEYS))
    # Each lookup would have held up the requests to the other pods.
    assert cluster.network.names.queries_from(proxy.address) == lookups
