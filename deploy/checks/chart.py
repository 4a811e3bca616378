"""Renders the Helm chart. Run as a program, rewrites the plain manifest."""

import base64
from pathlib import Path
from typing import Any

import helm_python as helm
import yaml

Object = dict[str, Any]

DEPLOY = Path(__file__).resolve().parent.parent
CHART = DEPLOY / "helm/keyloom"
MANIFEST = DEPLOY / "keyloom.yaml"
MANIFEST_HEADER = """\
# Rendered from helm/keyloom by checks/chart.py. It needs a password first:
#   kubectl create secret generic keyloom --from-literal=password="$(openssl rand -hex 16)"
"""


def render(values: Object, release: str = "keyloom") -> list[Object]:
    with helm.Chart.load(CHART) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name=release, namespace="default")
    texts = [text for name, text in sorted(files.items()) if name.endswith(".yaml")]
    return [found for text in texts for found in yaml.safe_load_all(text) if found]


def find(objects: list[Object], kind: str, name: str = "keyloom") -> Object:
    (found,) = (o for o in objects if o["kind"] == kind and o["metadata"]["name"] == name)
    return found


def pod_template(workload: Object) -> Object:
    return workload if workload["kind"] == "Pod" else dict(workload["spec"]["template"])


def without_hooks(objects: list[Object]) -> list[Object]:
    return [o for o in objects if "helm.sh/hook" not in o["metadata"].get("annotations", {})]


def quantity(text: str | float) -> float:
    number = str(text).rstrip("mKMGi")
    units = {"": 1, "m": 1e-3, "M": 1e6, "G": 1e9, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30}
    return float(number) * units[str(text).removeprefix(number)]


def secret(name: str, files: dict[str, bytes]) -> Object:
    data = {key: base64.b64encode(content).decode() for key, content in files.items()}
    return {"kind": "Secret", "metadata": {"name": name}, "data": data}


def plain_manifest() -> str:
    objects = without_hooks(render({"auth": {"existingSecret": "keyloom"}}))
    return MANIFEST_HEADER + yaml.safe_dump_all(objects, sort_keys=False)


if __name__ == "__main__":
    MANIFEST.write_text(plain_manifest())
