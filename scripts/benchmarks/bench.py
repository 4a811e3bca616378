"""What every section is handed: the programs, the CPUs that they get, and the load generator."""

import json
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rounds import Figures, Series, interleave
from servers import PATIENCE_SECONDS, Failure, Launch, Server

REPOSITORY = Path(__file__).resolve().parents[2]
INTERRUPTED_STATUS = 130
WARMUP_MS = 50

Report = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    keyloom_path: Path
    valkey_path: Path
    memcached_path: Path | None
    loadgen_path: Path
    cpus: list[int]
    rounds: int
    round_ms: int
    scale: float
    is_pinned: bool = False

    def pinned(self) -> "Bench":
        """Servers get the first half of the CPUs and the generator the rest, instead of sharing."""
        return replace(self, is_pinned=True)

    def scaled(self, count: int) -> int:
        return round(count * self.scale)

    def valkey(self, *flags: object) -> Launch:
        return Launch(self._server(self.valkey_path, *flags))

    def keyloom(self, *flags: object) -> Launch:
        return Launch(self._server(self.keyloom_path, *flags))

    def memcached(self, *flags: object) -> Launch:
        if not self.memcached_path:
            raise Failure("it needs --memcached PATH")
        return Launch(self._server(self.memcached_path, *flags), protocol="memcache")

    def load(self, server: Server, *flags: object) -> Report:
        """One run of the generator, in which no request may fail."""
        command = self._generator(server, *flags)
        run = subprocess.run(command, capture_output=True, check=False, timeout=PATIENCE_SECONDS)
        return checked_report(run.returncode == 0, run.stdout, run.stderr)

    def fill(self, server: Server, keys: int, *flags: object) -> Report:
        """Sends a command once for each key, on few connections so that buffers stay small."""
        order = ["--distribution", "sequential", "--keys", keys, "--requests", keys]
        return self.load(server, *order, "-c", 4, "-P", 64, *flags)

    def compare(self, servers: Sequence[Server], *flags: object) -> list[Series]:
        """Puts the same load on each server, in interleaved rounds."""

        def measure(server: Server, number: int) -> Figures:
            times = ["--warmup", f"{WARMUP_MS}ms", "--duration", f"{self.round_ms}ms"]
            report = self.load(server, *times, "--seed", number, *flags)
            if report["misses"]:
                raise Failure(f"misses spoil the comparison of {flags}")
            return {
                "rate": report["requests_per_second"],
                "p50_us": report["latency_us"]["p50"],
                "p99_us": report["latency_us"]["p99"],
                "cpu_us": report["server_cpu_us_per_request"],
                "generator_busy": report["targets"][0]["generator"]["busy"],
            }

        return interleave(servers, self.rounds, measure)

    @contextmanager
    def meanwhile(self, server: Server, *flags: object) -> Iterator[Report]:
        """Keeps a load on the server during the block. The report is filled in at its end."""
        report: Report = {}
        command = self._generator(server, "--duration", PATIENCE_SECONDS, *flags)
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as load:
            try:
                # Long enough to connect, so that the load sees the block begin.
                time.sleep(0.1)
                yield report
                load.send_signal(signal.SIGINT)
                stdout, stderr = load.communicate(timeout=PATIENCE_SECONDS)
            finally:
                load.kill()
        report.update(checked_report(load.returncode == INTERRUPTED_STATUS, stdout, stderr))

    def _server(self, *words: object) -> list[str]:
        return self._on(self.cpus[: len(self.cpus) // 2], *words)

    def _generator(self, server: Server, *flags: object) -> list[str]:
        cpus = self.cpus[len(self.cpus) // 2 :]
        words = [self.loadgen_path, server.url, "--protocol", server.launch.protocol, *flags]
        words += ["--threads", len(cpus), "--timeout", "60s", "--quiet", "--json", "-"]
        if server.launch.identity:
            words += ["--cacert", server.launch.identity / "cert.pem"]
        return self._on(cpus, *words)

    def _on(self, cpus: list[int], *words: object) -> list[str]:
        pin = ["taskset", "-c", ",".join(map(str, cpus))] if self.is_pinned else []
        return [*pin, *map(str, words)]


def checked_report(ended_well: bool, stdout: bytes, stderr: bytes) -> Report:
    if ended_well and stdout and not (report := json.loads(stdout))["errors"]:
        return dict(report)
    raise Failure(f"the load failed: {stderr.decode()}")
