"""A primary and two replicas, under Sentinels and behind HAProxy."""

import copy
import socket
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from certificates import certificate
from chart import Object, find, pod_template
from cluster import Cluster
from group import SENTINELS, assert_every_pod_holds, load, settled_primary
from images import TLS_SENTINEL, reference
from kubelet import Pod
from processes import output, wait_until
from release import Release
from writers import held

ON = {"enabled": True}
GROUP: Object = {"replicas": 3, "networkPolicy": ON}
Fault = Callable[[Cluster, Pod], AbstractContextManager[None]]
Report = Callable[[str, float], None]


@pytest.fixture
def report(request: pytest.FixtureRequest, capsys: pytest.CaptureFixture[str]) -> Report:
    """Shows for how long writes stopped. Only a quiet machine can be held to the limit."""

    def show(what: str, seconds: float) -> None:
        with capsys.disabled():
            print(f"\n{what}: writes resumed in {seconds:.1f} s", end=" ")
        assert seconds <= 10 or not request.config.getoption("full")

    return show


def lose(cluster: Cluster, pod: Pod) -> AbstractContextManager[None]:
    """It comes back empty, at a new address."""
    return cluster.lost(pod)


@contextmanager
def kill(cluster: Cluster, pod: Pod) -> Iterator[None]:
    """It comes back empty, at the same address, before the Sentinels have missed it."""
    exits = len(pod.exit_statuses)
    pod.runc("kill", "KILL")
    wait_until(lambda: len(pod.exit_statuses) > exits)
    yield


@contextmanager
def pause(cluster: Cluster, pod: Pod) -> Iterator[None]:
    pod.runc("pause")
    yield
    pod.runc("resume")


def cut_off(cluster: Cluster, pod: Pod) -> AbstractContextManager[None]:
    return cluster.cut(pod)


def cut_off_with_its_clients(cluster: Cluster, pod: Pod) -> AbstractContextManager[None]:
    return cluster.cut(pod, only_from=cluster.component("server") + cluster.component("sentinel"))


def lose_with_a_sentinel(cluster: Cluster, pod: Pod) -> AbstractContextManager[None]:
    return cluster.lost(pod, cluster.component("sentinel")[0])


def survive(release: Release, fault: Fault, report: Report) -> None:
    old = settled_primary(release)
    others = [release.client(pod.name) for pod in release.servers if pod is not old]
    # A Sentinel closes the clients of each server that it reconfigures.
    for client in others:
        client.set_retry(Retry(NoBackoff(), 3))
    subscriber = release.client().pubsub()
    subscriber.subscribe("silence")
    assert subscriber.get_message(timeout=60)

    with load(release, replicas=2) as writers:
        wait_until(lambda: all(writer.writes[-1].is_replicated for writer in writers.values()))
        began = time.monotonic()
        with fault(release.cluster, old):
            struck = time.monotonic()
            new = wait_until(lambda: next((c for c in others if c.role()[0] == "master"), None))
            wait_until(lambda: all(held(new, w.since(struck)[-1:]) for w in writers.values()))
            for route, writer in writers.items():
                first = held(new, writer.since(struck))[0]
                report(f"{fault.__name__}, through {route}", first.acknowledged - began)
            with pytest.raises(redis.ConnectionError):
                subscriber.get_message(timeout=60)
        settled_primary(release)
    assert_every_pod_holds(release, writers)


def test_writes_resume_after_each_fault_of_the_primary(release: Release, report: Report) -> None:
    release.install(GROUP)
    settled_primary(release)
    release.helm_test()
    wait_until(lambda: release.client("keyloom-replicas").role()[0] == "slave")
    assert "keyloom" in release.client("keyloom-sentinel", 26379).sentinel_masters()
    for fault in lose, kill, pause, cut_off:
        survive(release, fault, report)


@pytest.mark.full
@pytest.mark.parametrize("fault", [cut_off_with_its_clients, lose_with_a_sentinel, kill, lose])
def test_writes_resume_with_volumes(release: Release, report: Report, fault: Fault) -> None:
    release.install(GROUP | {"persistence": ON | {"appendOnly": True}})
    survive(release, fault, report)


def restart_every_pod(release: Release, report: Report) -> None:
    """All three kinds at once, as `kubectl rollout restart` does it."""
    before = set(release.cluster.pods.values())
    with load(release) as writers:
        release.rendered = copy.deepcopy(release.rendered)
        for workload in release.rendered:
            if workload["kind"] in {"StatefulSet", "Deployment"}:
                pod_template(workload)["metadata"]["annotations"]["restartedAt"] = time.time()
        release.apply()
    assert not any(pod.available for pod in before)
    assert all(pod.exit_statuses == [0] for pod in before if "metrics" in pod.ports)
    assert_every_pod_holds(release, writers)
    for route, writer in writers.items():
        report(f"rolling restart, through {route}", writer.longest_pause())


def test_a_rolling_restart_without_volumes_loses_nothing(release: Release, report: Report) -> None:
    release.install(GROUP)
    settled_primary(release)
    restart_every_pod(release, report)


@pytest.mark.full
def test_one_pod_grows_into_a_group_that_restarts_without_loss(
    release: Release, report: Report
) -> None:
    values = {"persistence": ON, "networkPolicy": ON}
    release.install(values)
    release.client().set("from", "one pod")
    release.install(values | GROUP)
    settled_primary(release)
    assert [release.client(pod.name).get("from") for pod in release.servers] == ["one pod"] * 3
    restart_every_pod(release, report)


@pytest.mark.parametrize(
    "append_only", [True, pytest.param(False, marks=pytest.mark.full)], ids=["log", "snapshots"]
)
def test_a_cold_start_finds_the_newest_data(release: Release, append_only: bool) -> None:
    persistence = ON | {"appendOnly": append_only}
    release.install(GROUP | {"persistence": persistence, "settings": {"appendfsync": "always"}})
    cluster = release.cluster
    # The first pod falls behind, so that it is not the one to choose.
    settled_primary(release)
    with cluster.lost(release.servers[0]):
        with load(release, replicas=1) as writers:
            wait_until(lambda: all(writer.writes[-1].is_replicated for writer in writers.values()))
        if not append_only:
            release.client().save()
        with cluster.lost(*release.servers, *cluster.component("sentinel")):
            pass
    assert_every_pod_holds(release, writers)


@pytest.mark.full
def test_policies_admit_only_the_named_clients(release: Release) -> None:
    clients = [{"podSelector": {"matchLabels": {"role": "web"}}}]
    release.install(
        {"replicas": 3, "auth": {"enabled": False}, "networkPolicy": ON | {"clients": clients}}
    )
    for role, status in ("web", 0), ("other", 1):
        for host, port in ("keyloom", 6379), ("keyloom-0", 6379), ("keyloom-sentinel", 26379):
            client = copy.deepcopy(find(release.rendered, "Pod", "keyloom-test"))
            client["metadata"]["labels"] = {"role": role}
            arguments = f"--host={host} --port={port} --command=PING -n1 -c1 --timeout=3"
            client["spec"]["containers"][0]["args"] = arguments.split()
            assert release.cluster.run(client).result() == status, (role, host)


def presented(release: Release, service: str, port: int) -> bytes | None:
    host = f"{service}.default.svc"
    context = ssl.create_default_context(cafile=release.authority)
    with context.wrap_socket(socket.create_connection((host, port)), server_hostname=host) as tls:
        return tls.getpeercert(binary_form=True)


def test_a_certificate_is_renewed_under_load(
    release: Release, report: Report, tmp_path: Path, pytestconfig: pytest.Config
) -> None:
    authority = {"ca.crt": certificate(tmp_path / "authority")["tls.crt"]}
    release.authority = tmp_path / "authority.crt"
    signing: list[str | Path] = ["-CA", release.authority, "-CAkey", tmp_path / "authority.key"]
    signing += ["-addext", "basicConstraints=CA:FALSE"]
    release.secrets["tls"] = authority | certificate(tmp_path / "first", *signing)

    run = ["podman", "run", "--rm", "--network=none", reference(TLS_SENTINEL)]
    sentinels_reload = output(*run, "valkey-server", "--version").startswith("Valkey")
    sentinel = {"image": TLS_SENTINEL} | ({} if sentinels_reload else {"tlsReloadSeconds": 0})
    release.install(GROUP | {"tls": {"existingSecret": "tls"}, "sentinel": sentinel})
    settled_primary(release)

    listeners = [(pod.name, 6379) for pod in release.servers] + [("keyloom", 6379)]
    listeners += [(name, 26379) for name in SENTINELS if sentinels_reload]
    with load(release) as writers:
        release.secrets["tls"] = authority | certificate(tmp_path / "second", *signing)
        release.apply()
        renewed = ssl.PEM_cert_to_DER_cert(release.secrets["tls"]["tls.crt"].decode())
        wait_until(lambda: all(presented(release, *where) == renewed for where in listeners))
    assert not any(pod.exit_statuses for pod in release.cluster.history)
    assert_every_pod_holds(release, writers)
    release.helm_test()
    if pytestconfig.getoption("full"):
        survive(release, lose, report)


def test_a_self_signed_certificate_is_its_own_authority(release: Release, tmp_path: Path) -> None:
    release.secrets["tls"] = certificate(tmp_path / "own")
    release.authority = tmp_path / "own.crt"
    release.install({"tls": {"existingSecret": "tls", "authorityKey": "tls.crt"}})
    assert release.client().ping()
    release.helm_test()
