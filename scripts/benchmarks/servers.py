"""Starting servers on loopback, and asking them things."""

import io
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

PATIENCE_SECONDS = 120


class Failure(Exception):
    """A measurement cannot be taken, or cannot be trusted."""


@dataclass
class Launch:
    """How to start a server."""

    command: list[str]
    protocol: str = "resp"
    # A folder with cert.pem and key.pem, for a server that takes its load over TLS.
    identity: Path | None = None


@dataclass
class Server:
    launch: Launch
    process: subprocess.Popen[bytes]
    folder: Path
    port: int
    url: str

    def connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", self.port), PATIENCE_SECONDS)

    def call(self, *words: str) -> str:
        with self.connect() as link, link.makefile("rb") as replies:
            link.sendall(array(*words))
            return read_reply(replies)

    def info(self, *sections: str) -> dict[str, str]:
        lines = self.call("INFO", *sections).splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def is_serving(self) -> bool:
        if self.process.poll() is not None:
            log = (self.folder / "log").read_text(errors="replace")
            raise Failure(f"{' '.join(self.launch.command)} exited: {log[-500:]}")
        with suppress(ConnectionError), self.connect():
            return self.launch.protocol != "resp" or self.info("persistence")["loading"] == "0"
        return False

    def resident_bytes(self) -> int:
        """Of the server and any forked child, counting the pages that they share once."""
        pid = self.process.pid
        total = proc_bytes(pid, "smaps_rollup", "Rss")
        for stat in Path("/proc").glob("[0-9]*/stat"):
            # A process may end at any time.
            with suppress(OSError, Failure):
                if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                    total += proc_bytes(int(stat.parent.name), "smaps_rollup", "Private_Dirty")
        return total

    def peak_resident_bytes(self) -> int:
        return proc_bytes(self.process.pid, "status", "VmHWM")


def proc_bytes(pid: int, file: str, field: str) -> int:
    for line in Path(f"/proc/{pid}/{file}").read_text().splitlines():
        if line.startswith(f"{field}:"):
            return int(line.split()[1]) * 1024
    raise Failure(f"/proc/{pid}/{file} has no {field}")


def array(*words: str) -> bytes:
    return "".join([f"*{len(words)}\r\n", *(f"${len(w)}\r\n{w}\r\n" for w in words)]).encode()


def read_reply(replies: io.BufferedIOBase) -> str:
    """As text, with spaces between the items of an array."""
    line = replies.readline().decode().strip()
    match line[:1]:
        case "+" | ":":
            return line[1:]
        case "$":
            return replies.read(int(line[1:]) + 2)[:-2].decode()
        case "*":
            return " ".join(read_reply(replies) for _ in range(int(line[1:])))
        case _:
            raise Failure(line or "the server closed the connection")


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"timed out waiting until {what}")
        time.sleep(0.005)


def free_ports() -> tuple[int, int]:
    address = ("127.0.0.1", 0)
    with socket.create_server(address) as first, socket.create_server(address) as second:
        return first.getsockname()[1], second.getsockname()[1]


@contextmanager
def serving_from(folder: Path, launch: Launch) -> Iterator[Server]:
    port, tls_port = free_ports()
    url, flags = f"redis://127.0.0.1:{port}", ["--port", str(port)]
    if launch.protocol == "resp":
        flags += ["--bind", "127.0.0.1", "--save", ""]
    else:
        # Only root is switched to this user, and root must name one.
        flags += ["--listen", "127.0.0.1", "--user", "root"]
    if launch.identity:
        url = f"rediss://127.0.0.1:{tls_port}"
        flags += ["--tls-port", str(tls_port), "--tls-auth-clients", "no"]
        flags += ["--tls-cert-file", str(launch.identity / "cert.pem")]
        flags += ["--tls-key-file", str(launch.identity / "key.pem")]
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(launch.command + flags, cwd=folder, stdout=log, stderr=log) as process,
    ):
        try:
            server = Server(launch, process, folder, port, url)
            wait_until("the server has started", server.is_serving)
            yield server
        finally:
            process.kill()


@contextmanager
def serving(*launches: Launch) -> Iterator[list[Server]]:
    """Empty servers, each in a folder of its own."""
    with ExitStack() as stack:
        folders = [Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in launches]
        yield [stack.enter_context(serving_from(*pair)) for pair in zip(folders, launches)]
