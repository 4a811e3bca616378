#!/usr/bin/env python3
"""Measures Keyloom's snapshots beside Valkey's. docs/migrating.md gives the method."""

import argparse
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

PATIENCE_SECONDS = 600
WARMUP_SECONDS = 1.0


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


@contextmanager
def running(command: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def serving(command: list[str], folder: Path) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = ["--bind", "127.0.0.1", "--port", str(port), "--dir", str(folder), "--save", ""]
    with running(command + flags) as process:
        server = Server(process, port)
        wait_until("the server has loaded", server.is_serving)
        yield server


def measure(command: list[str], options: argparse.Namespace, folder: Path) -> dict[str, float]:
    def writes(server: Server, *flags: str) -> list[str]:
        shape = ["--workload", "set", "--keys", str(options.keys), "--value-size", "32"]
        return [str(options.loadgen), "--quiet", "--port", str(server.port), *shape, *flags]

    def steady_writes(server: Server, seconds: float) -> list[str]:
        pace = ["--rate", str(options.rate), "--duration", f"{round(seconds * 1000)}ms"]
        return writes(server, "--pipeline", "16", *pace, "--json", str(folder / "load.json"))

    def tail_ms(server: Server, seconds: float, meanwhile: Callable[[], object]) -> float:
        with running(steady_writes(server, seconds)) as load:
            # Long enough for the generator to connect, so that it sees the save begin.
            time.sleep(0.05)
            meanwhile()
            if load.wait() != 0:
                sys.exit("the load generator failed")
        report = json.loads((folder / "load.json").read_text())
        return float(report["targets"][0]["latency_us"]["p999"]) / 1000

    figures = {}
    with serving(command, folder) as server:
        fill = ["--distribution", "sequential", "--pipeline", "64", "-n", str(options.keys)]
        subprocess.run(writes(server, *fill), check=True, stdout=subprocess.DEVNULL)
        figures["save (s)"] = server.timed_save()
        figures["file (MB)"] = (folder / "dump.rdb").stat().st_size / 1e6

        # Reading a process's memory map slows it, so memory and latency get a save each.
        with running(steady_writes(server, PATIENCE_SECONDS)) as load:
            time.sleep(WARMUP_SECONDS)
            samples = [server.memory_kib()]
            busy_seconds = server.timed_save(lambda: samples.append(server.memory_kib()))
            if load.poll() is not None:
                sys.exit("the load generator failed")
        figures["save under writes (s)"] = busy_seconds
        figures["peak memory / memory before"] = max(samples) / samples[0]
        figures["p99.9 with no save (ms)"] = tail_ms(server, busy_seconds, lambda: None)
        figures["p99.9 during a save (ms)"] = tail_ms(server, busy_seconds, server.timed_save)

    start = time.monotonic()
    with serving(command, folder) as server:
        figures["start and load (s)"] = time.monotonic() - start
        server.expect("DBSIZE", f":{options.keys}")
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keyloom", type=Path)
    parser.add_argument("valkey", type=Path)
    parser.add_argument("keys", type=int)
    parser.add_argument("--shards", type=int, help="default: Keyloom's own")
    parser.add_argument("--rate", type=int, default=100_000, help="SETs a second during a save")
    parser.add_argument("--loadgen", type=Path, help="default: the one beside keyloom")
    options = parser.parse_args()
    options.loadgen = options.loadgen or options.keyloom.with_name("keyloom-loadgen")
    shards = ["--shards", str(options.shards)] if options.shards else []

    results = []
    for command in ([str(options.valkey)], [str(options.keyloom), *shards]):
        with tempfile.TemporaryDirectory() as folder:
            results.append(measure(command, options, Path(folder)))
    valkey, keyloom = results
    print(f"{options.keys:,} keys; {options.rate:,} SETs a second\n")
    print("| | Valkey | Keyloom |\n|---|--:|--:|")
    for name in valkey:
        print(f"| {name} | {valkey[name]:.2f} | {keyloom[name]:.2f} |")


if __name__ == "__main__":
    main()
