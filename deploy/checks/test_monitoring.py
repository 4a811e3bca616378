"""Prometheus's tools and redis-cli against a running pod."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import redis
import yaml

from chart import DEPLOY, render
from conftest import NewPod
from pods import ServerPod, http_get, output, password, wait_until

ALERTS = DEPLOY / "monitoring/alerts.yaml"
DASHBOARD = DEPLOY / "monitoring/dashboard.json"


@pytest.fixture
def pod(new_pod: NewPod, monkeypatch: pytest.MonkeyPatch) -> ServerPod:
    """A pod that has served some commands, one of them failing."""
    pod = new_pod(render({}))
    pod.start({})
    monkeypatch.setenv("REDISCLI_AUTH", password(pod.release))
    monkeypatch.setenv("REDIS_PASSWORD", password(pod.release))
    client = pod.client()
    client.mset({"small": "x", "large": "x" * 5000})
    with pytest.raises(redis.ResponseError):
        client.incr("small")
    return pod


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


def test_every_metric_in_a_query_exists_and_promtool_accepts_them(pod: ServerPod) -> None:
    metrics = http_get("http://127.0.0.1:9121/metrics")
    assert metrics
    output("promtool", "check", "metrics", stdin=metrics)
    queried = set(re.findall(r"keyloom_\w+", ALERTS.read_text() + DASHBOARD.read_text()))
    assert queried - set(re.findall(r"^keyloom_\w+", metrics, re.MULTILINE)) == set()


def test_the_redis_exporter_scrapes_without_errors(pod: ServerPod) -> None:
    url = "http://127.0.0.1:9200/metrics"
    command = ["prometheus-redis-exporter", "-web.listen-address=127.0.0.1:9200"]
    command += ["-redis.addr=redis://127.0.0.1:6379", "-export-client-list"]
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


def test_redis_cli_modes_work(pod: ServerPod) -> None:
    assert sorted(output("redis-cli", "--scan").split()) == ["large", "small"]
    assert """'"large"' has 5000 bytes""" in output("redis-cli", "--bigkeys")
    assert """found '"large"' has""" in output("redis-cli", "--memkeys")
    piped = output("redis-cli", "--pipe", stdin="SET third 3\r\n" * 1000)
    assert "errors: 0, replies: 1000" in piped
    command = ["stdbuf", "-oL", "redis-cli", "--stat"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as stat:
        assert stat.stdout
        rows = [stat.stdout.readline().split() for _ in range(3)]
        stat.terminate()
    assert (rows[1][0], rows[2][0]) == ("keys", "3")
