"""Loads that need a second kind of client: subscribers, and BullMQ's workers."""

import socket
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from bench import REPOSITORY, Bench
from rounds import Figures, interleave
from servers import PATIENCE_SECONDS, Failure, Server, array, serving, wait_until
from speed import RateTable, case_flags, prepare
from tables import Table, ratio


def discard(link: socket.socket) -> None:
    buffer = bytearray(1 << 20)
    with suppress(ConnectionError):
        while link.recv_into(buffer):
            pass


@contextmanager
def subscriber(server: Server, channel: str) -> Iterator[None]:
    with server.connect() as link:
        link.settimeout(None)
        link.sendall(array("SUBSCRIBE", channel))
        reader = threading.Thread(target=discard, args=[link])
        reader.start()
        try:
            yield
        finally:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
            reader.join()


@contextmanager
def subscribed(servers: Sequence[Server], channel: str, count: int) -> Iterator[None]:
    """Gives each server that many subscribers, none of which it may drop."""

    def all_are_there() -> bool:
        return all(it.call("PUBSUB", "NUMSUB", channel) == f"{channel} {count}" for it in servers)

    with ExitStack() as stack:
        for server in list(servers) * count:
            stack.enter_context(subscriber(server, channel))
        wait_until("all have subscribed", all_are_there)
        yield
        if not all_are_there():
            raise Failure("a subscriber was dropped")


def events(bench: Bench) -> Iterator[Table]:
    table, flags = RateTable("events"), ("--notify-keyspace-events", "EA")
    with serving(bench.valkey(*flags), bench.keyloom(*flags)) as servers:
        data = prepare(bench, servers, 100_000)
        with subscribed(servers, "__keyevent@0__:set", 1):
            table.add_case("`set:16`", *bench.compare(servers, *data, *case_flags("set:16")))
    yield table


def publish(bench: Bench) -> Iterator[Table]:
    table = RateTable("publish")
    load = ["--command", "PUBLISH news {value}", "--value-size", 32, "-c", 1, "-P", 1000]
    with serving(bench.valkey(), bench.keyloom()) as servers, subscribed(servers, "news", 20):
        table.add_case("PUBLISH", *bench.compare(servers, *load))
    yield table


def bullmq(bench: Bench) -> Iterator[Table]:
    clients = REPOSITORY / "tests/clients"
    if not (clients / "node_modules/bullmq").exists():
        raise Failure("it needs the libraries that scripts/install-clients installs")

    def measure(server: Server, _: int) -> Figures:
        command = ["node", "bullmq_rate.mjs", str(server.port), str(bench.scaled(8000))]
        return {
            "rate": float(subprocess.check_output(command, cwd=clients, timeout=PATIENCE_SECONDS))
        }

    with serving(bench.valkey(), bench.keyloom()) as servers:
        valkey, keyloom = interleave(servers, bench.rounds, measure)
    table = Table("bullmq", ["Case", "Valkey (/s)", "Keyloom (/s)", "Ratio"])
    rates = valkey.median("rate"), keyloom.median("rate")
    table.add("Jobs added and finished", *rates, ratio(keyloom.over(valkey, "rate")))
    yield table
