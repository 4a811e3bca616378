"""The alerts, the dashboard, Prometheus's tools and redis-cli."""

import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pytest
import redis
import yaml

from chart import DEPLOY, Object
from local import free_port, server
from processes import http_get, output, wait_until

ALERTS = DEPLOY / "monitoring/alerts.yaml"
DASHBOARD = DEPLOY / "monitoring/dashboard.json"
GROUPS = yaml.safe_load(ALERTS.read_text())["groups"]
RULES = {rule["alert"]: rule for group in GROUPS for rule in group["rules"]}
CASES = yaml.safe_load((DEPLOY / "checks/alert-cases.yaml").read_text())


class Ports(NamedTuple):
    redis: int
    metrics: int


@pytest.fixture
def ports(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Ports]:
    """Of a server with TLS that has served some commands, one of them failing."""
    ports, pem = Ports(free_port(), free_port()), tmp_path / "tls.pem"
    output("openssl", "req", "-x509", "-nodes", "-subj", "/CN=test", "-keyout", pem, "-out", pem)
    arguments = [f"--tls-{name}-file={pem}" for name in ("cert", "key", "ca-cert")]
    arguments += [f"--port={ports.redis}", f"--metrics-port={ports.metrics}"]
    arguments += [f"--tls-port={free_port()}", "--requirepass=secret"]
    monkeypatch.setenv("REDISCLI_AUTH", "secret")
    monkeypatch.setenv("REDIS_PASSWORD", "secret")
    with server(arguments, tmp_path, {}):
        client = redis.Redis(port=ports.redis, password="secret")
        client.mset({"small": "x", "large": "x" * 5000})
        with pytest.raises(redis.ResponseError):
            client.incr("small")
        yield ports


def promtool_test(alert: str, case: Object) -> Object:
    """ALERTS shows the labels of what fires, and leaves the wording out of it."""
    assert all(isinstance(it, str) for it in case["series"].values()), "YAML reads 0x9 as a number"
    query = f'ALERTS{{alertname="{alert}", alertstate="firing"}}'
    labels = case.get("labels", {}) | RULES[alert]["labels"]
    shown = "".join(f', {name}="{value}"' for name, value in labels.items())
    samples = {"quiet": [], "firing": [{"labels": query[:-1] + shown + "}", "value": 1}]}
    return {
        "name": case["case"],
        "interval": "1m",
        "input_series": [{"series": name, "values": it} for name, it in case["series"].items()],
        "promql_expr_test": [
            {"expr": query, "eval_time": f"{minute}m", "exp_samples": expected}
            for state, expected in samples.items()
            for minute in case.get(state, [])
        ],
    }


@pytest.mark.parametrize("alert", sorted(RULES | CASES))
def test_each_alert_fires_when_it_should_and_only_then(alert: str, tmp_path: Path) -> None:
    cases = CASES.get(alert, [])
    for state in ("firing", "quiet"):
        assert any(case.get(state) for case in cases), f"alert-cases.yaml never has it {state}"
    tests = [promtool_test(alert, case) for case in cases]
    file = tmp_path / "tests.yaml"
    file.write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": tests}))
    output("promtool", "test", "rules", file)


def test_promtool_accepts_the_rules_and_the_dashboard_queries(tmp_path: Path) -> None:
    panels = json.loads(DASHBOARD.read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    rules = [
        {"record": f"query_{number}", "expr": query.replace("$__rate_interval", "1m")}
        for number, query in enumerate(queries)
    ]
    as_rules = tmp_path / "dashboard.yaml"
    as_rules.write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert output("promtool", "check", "rules", ALERTS, as_rules).count("SUCCESS") == 2


def scrape(port: int) -> str:
    metrics = wait_until(lambda: http_get(f"http://127.0.0.1:{port}/metrics"))
    output("promtool", "check", "metrics", stdin=metrics)
    return metrics


def test_every_queried_metric_exists_and_promtool_accepts_all(ports: Ports, tmp_path: Path) -> None:
    node, directory = Ports(free_port(), free_port()), tmp_path / "node"
    directory.mkdir()
    arguments = [f"--port={node.redis}", f"--metrics-port={node.metrics}"]
    arguments += ["--cluster-enabled=yes", f"--cluster-port={free_port()}"]
    with server(arguments, directory, {}):
        metrics = scrape(ports.metrics) + scrape(node.metrics)
    queried = set(re.findall(r"keyloom_\w+", ALERTS.read_text() + DASHBOARD.read_text()))
    assert queried - set(re.findall(r"^keyloom_\w+", metrics, re.MULTILINE)) == set()


def test_the_redis_exporter_scrapes_without_errors(ports: Ports) -> None:
    address = f"127.0.0.1:{free_port()}"
    url = f"http://{address}/metrics"
    command = ["prometheus-redis-exporter", f"-web.listen-address={address}"]
    command += [f"-redis.addr=redis://127.0.0.1:{ports.redis}", "-export-client-list"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as exporter:
        try:
            wait_until(lambda: http_get(url))
            lines = (http_get(url) or "").splitlines()
        finally:
            exporter.terminate()
        assert "level=error" not in exporter.communicate()[1]
    assert "redis_up 1" in lines
    assert 'redis_db_keys{db="db0"} 2' in lines
    assert 'redis_commands_total{cmd="mset"} 1' in lines
    assert 'redis_errors_total{err="ERR"}' in " ".join(lines)


def test_redis_cli_modes_work(ports: Ports) -> None:
    cli = ["redis-cli", "-p", str(ports.redis)]
    assert sorted(output(*cli, "--scan").split()) == ["large", "small"]
    assert """'"large"' has 5000 bytes""" in output(*cli, "--bigkeys")
    assert """found '"large"' has""" in output(*cli, "--memkeys")
    piped = output(*cli, "--pipe", stdin="SET third 3\r\n" * 1000)
    assert "errors: 0, replies: 1000" in piped
    command = ["stdbuf", "-oL", *cli, "--stat"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as stat:
        assert stat.stdout
        rows = [stat.stdout.readline().split() for _ in range(3)]
        stat.terminate()
    assert (rows[1][0], rows[2][0]) == ("keys", "3")
