"""What a check asks of a release with `replicas`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from redis.sentinel import Sentinel

from kubelet import Pod
from processes import wait_until
from release import Release
from writers import Writer, held

SENTINELS = [f"keyloom-sentinel-{ordinal}" for ordinal in range(3)]


def settled_primary(release: Release) -> Pod:
    """Waits until the servers, the Sentinels and the Service agree, and another fault is bearable."""

    def agreed() -> Pod | None:
        try:
            infos = {pod: release.client(pod.name, timeout=5).info() for pod in release.servers}
            primaries = [pod for pod, info in infos.items() if info["role"] == "master"]
            if len(primaries) != 1:
                return None
            (primary,) = primaries
            host = f"{primary.name}.default.svc"
            links = [(i.get("master_host"), i.get("master_link_status")) for i in infos.values()]
            is_agreed = (
                links.count((host, "up")) == len(infos) - 1
                and all(sees_all(release, name, host) for name in SENTINELS)
                and release.client(timeout=5).info()["run_id"] == infos[primary]["run_id"]
            )
            return primary if is_agreed else None
        except redis.RedisError:
            return None

    release.cluster.wait_for_rollout()
    return wait_until(agreed)


def sees_all(release: Release, name: str, primary_host: str) -> bool:
    sentinel: Any = release.client(name, 26379, timeout=5)
    primary = sentinel.sentinel_master("keyloom")
    replicas = [(r["flags"], r.get("slave-priority")) for r in sentinel.sentinel_slaves("keyloom")]
    peers = sentinel.sentinel_sentinels("keyloom")
    return (
        (primary["ip"], primary["flags"]) == (primary_host, "master")
        and replicas == [("slave", 100)] * (len(release.servers) - 1)
        and [s["is_sdown"] or s["is_disconnected"] for s in peers] == [False] * 2
    )


@contextmanager
def load(release: Release, replicas: int = 0) -> Iterator[dict[str, Writer]]:
    """Writes both ways that clients can, from before the block until after it."""
    options = release.client_options(timeout=1)
    addresses = [(f"{name}.default.svc", 26379) for name in SENTINELS]
    discovered = Sentinel(addresses, sentinel_kwargs=options).master_for("keyloom", **options)
    clients = {"HAProxy": release.client(timeout=1), "Sentinel": discovered}
    writers = {route: Writer(client, replicas) for route, client in clients.items()}

    def await_writes() -> None:
        now = time.monotonic()
        wait_until(lambda: all(len(writer.since(now)) >= 20 for writer in writers.values()))

    try:
        await_writes()
        yield writers
        await_writes()
    finally:
        for writer in writers.values():
            writer.stop()


def assert_every_pod_holds(release: Release, writers: dict[str, Writer]) -> None:
    """All that was acknowledged; or, where the writers asked, all that was replicated."""
    primary = release.client(settled_primary(release).name)
    writes = [w for by in writers.values() for w in by.writes if w.is_replicated or not by.replicas]
    assert writes
    assert len(held(primary, writes)) == len(writes)
    clients = [release.client(pod.name) for pod in release.servers]
    wait_until(lambda: len({client.dbsize() for client in clients}) == 1)
    assert all(len(held(client, writes)) == len(writes) for client in clients)
