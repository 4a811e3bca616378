"""Starting servers and asking them things, for the benchmarks beside this file."""

import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

PATIENCE_SECONDS = 600


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting until {what}")
        time.sleep(0.005)


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int
    protocol: str = "resp"

    def call(self, command: str) -> str:
        """The text of a reply that is one line or one bulk string."""
        with socket.create_connection(("127.0.0.1", self.port), PATIENCE_SECONDS) as link:
            link.sendall(f"{command}\r\n".encode())
            replies = link.makefile("rb")
            line = replies.readline().decode().strip()
            return replies.read(int(line[1:])).decode() if line.startswith("$") else line

    def expect(self, command: str, reply: str) -> None:
        if (got := self.call(command)) != reply:
            sys.exit(f"{command}: expected {reply}, got {got}")

    def is_serving(self) -> bool:
        if self.process.poll() is not None:
            sys.exit(f"{self.process.args!r} exited")
        with suppress(ConnectionError):
            if self.protocol == "memcache":
                return self.call("version").startswith("VERSION")
            return self.call("DBSIZE").startswith(":")
        return False

    def has_saved(self) -> bool:
        info = self.call("INFO persistence")
        if "rdb_last_bgsave_status:ok" not in info:
            sys.exit("the save failed")
        return "rdb_bgsave_in_progress:0" in info

    def timed_save(self, meanwhile: Callable[[], None] = lambda: None) -> float:
        def poll() -> bool:
            meanwhile()
            return self.has_saved()

        start = time.monotonic()
        self.expect("BGSAVE", "+Background saving started")
        wait_until("the save ends", poll)
        return time.monotonic() - start

    def memory_kib(self) -> int:
        """Of the server and any forked child, counting the pages that they share once."""
        pid = self.process.pid
        children = []
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                    children.append(int(stat.parent.name))
        return kib(pid, "Rss") + sum(kib(child, "Private_Dirty") for child in children)


def kib(pid: int, field: str) -> int:
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines():
            if line.startswith(f"{field}:"):
                return int(line.split()[1])
    return 0


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def running(command: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def serving(command: list[str], folder: Path) -> Iterator[Server]:
    port = free_port()
    flags = ["--bind", "127.0.0.1", "--port", str(port), "--dir", str(folder), "--save", ""]
    with running(command + flags) as process:
        server = Server(process, port)
        wait_until("the server has loaded", server.is_serving)
        yield server


@contextmanager
def serving_memcached(command: list[str]) -> Iterator[Server]:
    port = free_port()
    # Only root is switched to this user, and root must name one.
    flags = ["--listen", "127.0.0.1", "--port", str(port), "--user", "root"]
    with running(command + flags) as process:
        server = Server(process, port, "memcache")
        wait_until("memcached listens", server.is_serving)
        yield server
