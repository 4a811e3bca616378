"""The systemd unit and the Compose file. Neither systemd nor Docker runs here, so their own tools
read the files, and the server is started with what they say."""

import shlex
import socket
import subprocess
from pathlib import Path

import pytest
import redis
import yaml

from chart import DEPLOY
from local import KEYLOOM, free_port, server
from processes import output

UNIT = DEPLOY / "systemd/keyloom.service"
COMPOSE = ["docker-compose", "-f", str(DEPLOY / "compose.yaml")]


def assert_needs_the_password(port: int) -> None:
    assert "NOAUTH" in output("redis-cli", "-p", str(port), "ping")


def test_systemd_accepts_the_unit_and_rates_it_well(tmp_path: Path) -> None:
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/local/bin/keyloom", str(KEYLOOM)))
    # A misspelt directive is only a warning.
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, check=True)
    assert UNIT.name.encode() not in verified.stderr
    output("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)


def test_the_units_command_notifies_and_keeps_its_data(tmp_path: Path) -> None:
    def moved(path: Path) -> str:
        return path.read_text().replace("/etc/keyloom", str(tmp_path))

    (tmp_path / "keyloom.conf").write_text(moved(UNIT.with_suffix(".conf")))
    (tmp_path / "password").write_text("secret\n")
    (command,) = (line for line in moved(UNIT).splitlines() if line.startswith("ExecStart="))
    port = free_port()
    arguments = [*shlex.split(command)[1:], "--port", str(port)]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path}")
        systemd.settimeout(60)

        def hear(line: bytes) -> None:
            while line not in systemd.recv(256).splitlines():
                pass

        for starts in (1, 2):
            with server(arguments, tmp_path, {"NOTIFY_SOCKET": f"@{tmp_path}"}) as process:
                hear(b"READY=1")
                assert_needs_the_password(port)
                assert redis.Redis(port=port, password="secret").incr("starts") == starts
                output(KEYLOOM, "--health-check", *arguments)
                process.terminate()
                hear(b"STOPPING=1")
                assert process.wait(60) == 0


def test_compose_refuses_to_go_without_a_password(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("KEYLOOM_REQUIREPASS", "")
    done = subprocess.run([*COMPOSE, "config"], capture_output=True, text=True, check=False)
    assert done.returncode != 0
    assert "put a password" in done.stderr


def test_the_compose_service_is_healthy_and_survives_a_kill(tmp_path: Path) -> None:
    checked = output("env", "KEYLOOM_REQUIREPASS=secret", *COMPOSE, "config")
    service = yaml.safe_load(checked)["services"]["keyloom"]
    assert Path(service["build"]["context"], service["build"]["dockerfile"]).is_file()
    port = free_port()
    variables = service["environment"] | {"KEYLOOM_PORT": str(port)}
    kind, *check = service["healthcheck"]["test"]
    assert kind == "CMD", "the image has no shell"

    def health() -> int:
        path = {"PATH": str(KEYLOOM.parent)}
        return subprocess.run(check, env=variables | path, check=False).returncode

    for starts in (1, 2):
        with server(["--appendfsync", "always"], tmp_path, variables):
            assert health() == 0
            assert_needs_the_password(port)
            assert redis.Redis(port=port, password="secret").incr("starts") == starts
        assert health() == 1
