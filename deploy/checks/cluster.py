"""Stands in for Kubernetes' controllers: keeps the pods of the applied objects running."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from chart import Object, find, pod_template
from images import remove_containers
from kubelet import Pod
from network import NODE, PODS, Network
from processes import wait_until


class Cluster:
    def __init__(self, network: Network, directory: Path) -> None:
        self.network, self.directory = network, directory
        self.objects: list[Object] = []
        self.pods: dict[str, Pod] = {}
        self.history: list[Pod] = []
        self.unschedulable: set[str] = set()
        self.lock = threading.RLock()
        self.is_open = True
        self.controller = threading.Thread(target=self.control, daemon=True)
        self.controller.start()

    def apply(self, objects: list[Object]) -> None:
        """Replaces all objects, and waits as `helm upgrade --wait` does."""
        with self.lock:
            self.objects = objects
        self.wait_for_rollout()

    def wait_for_rollout(self) -> None:
        def is_done() -> bool:
            assert self.controller.is_alive()
            with self.lock:
                wanted = (pod for o in self.objects for pod in wanted_pods(o).items())
                return all(self.is_current(name, template) for name, template in wanted)

        wait_until(is_done)

    def run(self, workload: Object) -> Pod:
        """Starts the one pod of a Pod or a Job."""
        with self.lock:
            name = f"{workload['metadata']['name']}-{len(self.history)}"
            return self.create(name, pod_template(workload), {})

    def component(self, name: str) -> list[Pod]:
        with self.lock:
            labels = {"app.kubernetes.io/component": name}
            return [pod for _, pod in sorted(self.pods.items()) if pod.endpoint().matches(labels)]

    @contextmanager
    def lost(self, *pods: Pod) -> Iterator[None]:
        """The pods vanish without a packet, as with their node, and are replaced afterwards."""
        with self.cut(*pods):
            with self.lock:
                self.unschedulable |= {pod.name for pod in pods}
                for pod in pods:
                    pod.delete(grace_seconds=0)
            wait_until(lambda: not set(pods) & set(self.pods.copy().values()))
        yield
        with self.lock:
            self.unschedulable -= {pod.name for pod in pods}

    @contextmanager
    def cut(self, *pods: Pod, only_from: list[Pod] | None = None) -> Iterator[None]:
        others = [pod.address for pod in only_from] if only_from else [str(PODS), NODE]
        with self.lock:
            self.network.cuts = [(pod.address, other) for pod in pods for other in others]
            self.publish()
        try:
            yield
        finally:
            self.network.cuts = []

    def close(self) -> None:
        self.is_open = False
        self.controller.join()
        for pod in self.pods.values():
            pod.delete(grace_seconds=0)
        for pod in self.pods.values():
            pod.thread.join(timeout=60)
            self.network.detach(pod.address)
        remove_containers()

    def control(self) -> None:
        while self.is_open:
            with self.lock:
                self.reconcile()
            time.sleep(0.1)

    def reconcile(self) -> None:
        for pod in list(self.pods.values()):
            if pod.grace_seconds is None:
                pod.project(self.lookup)
            elif not pod.thread.is_alive():
                self.network.detach(self.pods.pop(pod.name).address)
        kept = {name for workload in self.objects for name in wanted_pods(workload)}
        for pod in self.pods.values():
            is_managed = pod.spec.get("restartPolicy") != "Never"
            if is_managed and pod.name not in kept and pod.grace_seconds is None:
                pod.delete()
        for workload in self.objects:
            wanted = wanted_pods(workload)
            for name in wanted.keys() - self.pods.keys() - self.unschedulable:
                claims = [
                    c["metadata"]["name"] for c in workload["spec"].get("volumeClaimTemplates", [])
                ]
                self.create(name, wanted[name], {c: self.directory / f"{c}-{name}" for c in claims})
            # A rolling update goes from the last pod down, and waits for each to be ready.
            for name, template in reversed(wanted.items()):
                if not self.is_current(name, template):
                    stale = self.pods.get(name)
                    if stale and stale.template != template and stale.grace_seconds is None:
                        stale.delete()
                    break
        self.publish()

    def is_current(self, name: str, template: Object) -> bool:
        pod = self.pods.get(name)
        return pod is not None and pod.template == template and pod.available

    def create(self, name: str, template: Object, claims: dict[str, Path]) -> Pod:
        address = self.network.attach()
        pod = Pod(name, template, address, self.directory / f"{name}@{address}", claims)
        self.pods[name] = pod
        self.history.append(pod)
        pod.project(self.lookup)
        self.publish()
        pod.thread.start()
        return pod

    def lookup(self, kind: str, name: str) -> Object:
        return find(self.objects, kind, name)

    def publish(self) -> None:
        self.network.publish(self.objects, [pod.endpoint() for pod in self.pods.values()])


def wanted_pods(workload: Object) -> dict[str, Object]:
    """Templates by pod name. A Deployment is run like a StatefulSet: no extra pod in an update."""
    if workload["kind"] not in {"StatefulSet", "Deployment"}:
        return {}
    name, spec = workload["metadata"]["name"], workload["spec"]
    assert workload["kind"] == "Deployment" or spec["podManagementPolicy"] == "Parallel"
    return {f"{name}-{ordinal}": spec["template"] for ordinal in range(spec["replicas"])}
