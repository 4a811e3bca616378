"""The image's binary as a plain process, for checks that need no pod."""

import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from chart import DEPLOY
from processes import wait_until

TARGET = Path(os.environ.get("CHECKS_TARGET", DEPLOY.parent / "target"))
KEYLOOM = TARGET / "build-stage/out/bin/keyloom"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def server(
    arguments: list[str], directory: Path, variables: dict[str, str]
) -> Iterator[subprocess.Popen[bytes]]:
    """Yields it once it has loaded its data, and kills it at the end."""
    log = directory / "log"
    with log.open("w") as file:
        process = subprocess.Popen([KEYLOOM, *arguments], cwd=directory, env=variables, stdout=file)
    try:
        wait_until(lambda: "Ready to accept" in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        yield process
    finally:
        process.kill()
        process.wait()
