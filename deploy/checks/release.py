"""The chart, installed in the stand-in cluster, and clients for it."""

from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from chart import Object, find, render, secret, without_hooks
from cluster import Cluster
from kubelet import Pod

# Awkward for a shell, for YAML and for Sentinel's configuration.
PASSWORD = 'it\'s: "#1" \\ $HOME `é`'


class Release:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        # As `kubectl create secret --from-file` makes it from what an editor saved.
        self.secrets = {"login": {"password": f"{PASSWORD}\n".encode()}}
        self.authority: Path | None = None
        self.rendered: list[Object] = []

    def render(self, values: Object) -> None:
        self.rendered = render({"auth": {"existingSecret": "login"}} | values)

    def install(self, values: Object) -> None:
        """Also upgrades."""
        self.render(values)
        self.apply()

    def apply(self) -> None:
        secrets = [secret(name, files) for name, files in self.secrets.items()]
        self.cluster.apply(without_hooks(self.rendered) + secrets)

    def run(self, kind: str, name: str) -> None:
        pod = self.cluster.run(find(self.rendered, kind, name))
        assert pod.result() == 0, pod.log()

    def helm_test(self) -> None:
        self.run("Pod", "keyloom-test")

    @property
    def servers(self) -> list[Pod]:
        return self.cluster.component("server")

    def client_options(self, timeout: float = 60) -> dict[str, Any]:
        """No retries, so that a check sees every failure. twemproxy needs the old handshake."""
        options = {"password": PASSWORD, "decode_responses": True, "retry": Retry(NoBackoff(), 0)}
        options |= {"socket_timeout": timeout, "socket_connect_timeout": timeout}
        options |= {"protocol": 2, "driver_info": None}
        if self.authority:
            options |= {"ssl": True, "ssl_ca_certs": str(self.authority)}
        return options

    def client(
        self, service: str = "keyloom", port: int = 6379, timeout: float = 60
    ) -> redis.Redis:
        return redis.Redis(f"{service}.default.svc", port, **self.client_options(timeout))
