"""What can be known about the chart without running it."""

import helm_python as helm
import pytest
from kubernetes_validate.utils import validate

from chart import CHART, MANIFEST, Object, find, plain_manifest, pod_template, render

ON = {"enabled": True}
EXTRAS: Object = {
    "persistence": ON | {"storageClass": "fast"},
    "networkPolicy": ON,
    "serviceMonitor": ON | {"labels": {"release": "prometheus"}},
    "loadgen": ON,
    "imagePullSecrets": [{"name": "registry"}],
    "nodeSelector": {"pool": "cache"},
    "tolerations": [{"key": "cache", "operator": "Exists"}],
    "podAnnotations": {"team": "web"},
    "seccompProfile": {"type": "Localhost", "localhostProfile": "io-uring.json"},
}
VALUE_SETS: dict[str, Object] = {
    "defaults": {},
    "extras": EXTRAS,
    "three pods": {"pods": 3, "auth": {"existingSecret": "mine"}},
    "three open pods with extras": EXTRAS | {"pods": 3, "auth": {"enabled": False}},
}
each_value_set = pytest.mark.parametrize("values", VALUE_SETS.values(), ids=VALUE_SETS.keys())


def pods(objects: list[Object]) -> list[Object]:
    kinds = {"StatefulSet", "Deployment", "Job", "Pod"}
    return [pod_template(o) for o in objects if o["kind"] in kinds]


@each_value_set
def test_lint_finds_nothing(values: Object) -> None:
    report = helm.lint(CHART, values, strict=True, kube_version="1.30.0")
    assert not report["errors"], report


@each_value_set
@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_objects_match_the_kubernetes_schemas(values: Object, version: str) -> None:
    for found in render(values):
        # A custom resource, for which Kubernetes has no schema.
        if found["kind"] != "ServiceMonitor":
            assert validate(found, version, strict=True) == version


@each_value_set
def test_every_pod_meets_the_restricted_profile(values: Object) -> None:
    for pod in pods(render(values)):
        spec = pod["spec"]
        assert not {"hostNetwork", "hostPID", "hostIPC"} & spec.keys()
        assert spec["securityContext"]["runAsNonRoot"]
        assert spec["securityContext"]["seccompProfile"]["type"] in {"RuntimeDefault", "Localhost"}
        for volume in spec.get("volumes", []):
            assert volume.keys() <= {"name", "configMap", "emptyDir", "secret"}
        for container in spec["containers"]:
            assert container["securityContext"]["allowPrivilegeEscalation"] is False
            assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}


def test_independent_pods_never_share_a_balancing_service() -> None:
    selector = find(render({"pods": 3}), "Service")["spec"]["selector"]
    assert selector["app.kubernetes.io/component"] == "proxy"
    selector = find(render({}), "Service")["spec"]["selector"]
    assert selector["statefulset.kubernetes.io/pod-name"] == "keyloom-0"


def test_the_password_stands_only_in_the_secret() -> None:
    objects = render({"pods": 3, "auth": {"password": "hunter2"}})
    assert find(objects, "Secret")["data"] == {"password": "aHVudGVyMg=="}
    assert "hunter2" not in str(objects)


def test_each_install_generates_its_own_password() -> None:
    assert find(render({}), "Secret")["data"] != find(render({}), "Secret")["data"]


def test_settings_become_flags_that_the_server_can_read() -> None:
    objects = render({"settings": {"maxmemory": 4_000_000_000, "latency-tracking": False}})
    arguments = pod_template(find(objects, "StatefulSet"))["spec"]["containers"][0]["args"]
    assert {"--maxmemory=4000000000", "--latency-tracking=no"} <= set(arguments)


def test_the_longest_release_name_leaves_room_for_suffixes() -> None:
    objects = render(EXTRAS | {"pods": 3}, release="a" * 53)
    assert max(len(o["metadata"]["name"]) for o in objects) <= 63


@pytest.mark.parametrize(
    "values",
    [
        {"pods": 0},
        {"replicas": 3},
        {"settings": {"requirepass": "visible"}},
        {"resources": {"limits": {"memory": None}}},
        {"persistence": {"save": "often"}},
    ],
    ids=str,
)
def test_the_schema_refuses_mistakes(values: Object) -> None:
    with pytest.raises(helm.HelmValuesError):
        render(values)


def test_the_plain_manifest_is_current() -> None:
    assert MANIFEST.read_text() == plain_manifest(), "run deploy/checks/chart.py"
