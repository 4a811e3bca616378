"""What can be known about the chart without running it."""

import helm_python as helm
import pytest
import yaml
from kubernetes_validate.utils import validate

from chart import CHART, DEPLOY, MANIFEST, Object, find, plain_manifest, pod_template, render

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
    "three replicas": {"replicas": 3},
    "five open replicas with extras": EXTRAS
    | {"replicas": 5, "auth": {"enabled": False}, "requireSeparateNodes": True}
    | {"tls": {"existingSecret": "mine"}},
    "a cluster": {"cluster": {"primaries": 3}},
    "an open cluster with extras": EXTRAS
    | {"cluster": {"primaries": 4, "replicas": 0}, "auth": {"enabled": False}}
    | {"tls": {"existingSecret": "mine"}},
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


@each_value_set
def test_an_upgrade_changes_no_immutable_field(values: Object) -> None:
    released = yaml.safe_load((DEPLOY / "checks/immutable-fields.yaml").read_text())
    objects = render(values | {"persistence": ON})
    specs = {f"{o['kind']}/{o['metadata']['name']}": o.get("spec", {}) for o in objects}
    assert released.keys() - specs.keys() <= {"Deployment/keyloom-proxy"}
    for name in released.keys() & specs.keys():
        assert {field: specs[name].get(field) for field in released[name]} == released[name]


@pytest.mark.parametrize("pods", [1, 3])
def test_an_upgrade_may_reuse_values_that_lack_the_newer_ones(pods: int) -> None:
    values = {"pods": pods, "auth": {"password": "same"}, "networkPolicy": ON}
    newer = dict.fromkeys(["replicas", "requireSeparateNodes", "tls", "sentinel", "haproxy"])
    newer["cluster"] = None
    assert render(values | newer | {"persistence": {"appendOnly": None}}) == render(values)


@pytest.mark.parametrize(
    ("limits", "requests"),
    [
        ({"cpu": "500m", "memory": "256Mi"}, {"cpu": "500m", "memory": "256Mi"}),
        ({"cpu": 1.5, "memory": "1G"}, {"cpu": 1.5, "memory": "1G"}),
        ({"cpu": "2500m", "memory": 500_000_000}, {"cpu": 2, "memory": 500_000_000}),
        ({"cpu": None, "memory": "16Gi"}, {"cpu": 2, "memory": "1Gi"}),
    ],
    ids=str,
)
def test_requests_are_lowered_to_the_limits(limits: Object, requests: Object) -> None:
    (container,) = pods(render({"resources": {"limits": limits}}))[0]["spec"]["containers"]
    assert container["resources"]["requests"] == requests


@pytest.mark.parametrize("mode", ["pods", "replicas"])
def test_every_kind_of_pod_takes_small_limits(mode: str) -> None:
    limits = {"cpu": "50m", "memory": "16Mi"}
    small = {"resources": {"limits": limits}}
    values = {mode: 3, "loadgen": ON | small} | dict.fromkeys(
        ["proxy", "sentinel", "haproxy"], small
    )
    for pod in pods(render(values | small)):
        assert pod["spec"]["containers"][0]["resources"] == {"limits": limits, "requests": limits}


def test_budgets_keep_a_server_a_quorum_and_a_proxy() -> None:
    objects = render({"replicas": 3, "podDisruptionBudget": {"maxUnavailable": 5}})
    budgets = [o for o in objects if o["kind"] == "PodDisruptionBudget"]
    most = {budget["metadata"]["name"]: budget["spec"]["maxUnavailable"] for budget in budgets}
    assert most == {"keyloom-server": 2, "keyloom-sentinel": 1, "keyloom-haproxy": 1}


@pytest.mark.parametrize("is_required", [True, False])
def test_an_anti_affinity_of_ones_own_is_added_to_the_charts(is_required: bool) -> None:
    kind = f"{'required' if is_required else 'preferred'}DuringSchedulingIgnoredDuringExecution"
    values: Object = {"replicas": 3, "requireSeparateNodes": is_required}

    def terms(own: list[Object]) -> list[Object]:
        objects = render(values | {"affinity": {"podAntiAffinity": {kind: own}}})
        spec = pod_template(find(objects, "StatefulSet"))["spec"]
        return list(spec["affinity"]["podAntiAffinity"][kind])

    (charts,) = terms([])
    assert terms([{"topologyKey": "rack"}]) == [{"topologyKey": "rack"}, charts]


def test_a_dot_in_the_release_name_stays_out_of_the_services() -> None:
    assert find(render({}, release="cache.v2"), "Service", "cache-v2-keyloom")


def test_replicas_spread_beside_an_affinity_of_ones_own() -> None:
    spec = pod_template(
        find(render({"replicas": 3, "affinity": {"nodeAffinity": {}}}), "StatefulSet")
    )["spec"]
    assert spec["affinity"].keys() == {"nodeAffinity", "podAntiAffinity"}
    (zones,) = spec["topologySpreadConstraints"]
    assert zones["labelSelector"]["matchLabels"]["app.kubernetes.io/component"] == "server"


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"pods": 2, "replicas": 3}, "only one of the two"),
        ({"pods": 2, "tls": {"existingSecret": "mine"}}, "twemproxy has no TLS"),
        ({"replicas": 3, "cluster": {"primaries": 3}}, "see `cluster.replicas`"),
        ({"persistence": {"appendOnly": True}}, "needs `persistence.enabled`"),
        ({"replicas": 3, "sentinel": None}, "--reset-then-reuse-values"),
    ],
    ids=str,
)
def test_values_that_conflict_are_refused_with_the_reason(values: Object, reason: str) -> None:
    with pytest.raises(helm.HelmError, match=reason):
        render(values)


@pytest.mark.parametrize("mode", ["pods", "replicas"])
def test_the_password_stands_only_in_the_secret(mode: str) -> None:
    objects = render({mode: 3, "auth": {"password": "hunter2"}})
    assert find(objects, "Secret")["data"] == {"password": "aHVudGVyMg=="}
    assert "hunter2" not in str(objects)


def test_each_install_generates_its_own_password() -> None:
    assert find(render({}), "Secret")["data"] != find(render({}), "Secret")["data"]


def test_settings_become_flags_that_the_server_can_read() -> None:
    objects = render({"settings": {"maxmemory": 4_000_000_000, "latency-tracking": False}})
    arguments = pod_template(find(objects, "StatefulSet"))["spec"]["containers"][0]["args"]
    assert {"--maxmemory=4000000000", "--latency-tracking=no"} <= set(arguments)


@pytest.mark.parametrize("mode", ["pods", "replicas"])
def test_the_longest_release_name_leaves_room_for_suffixes(mode: str) -> None:
    for found in render(EXTRAS | {mode: 3}, release="a" * 53):
        assert len(found["metadata"]["name"]) <= (52 if found["kind"] == "StatefulSet" else 63)


@pytest.mark.parametrize(
    "values",
    [
        {"pods": 0},
        {"replica": 3},
        {"replicas": 0},
        {"seccompProfile": {"type": "Localhost"}},
        {"cluster": {"primaries": 2}},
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
