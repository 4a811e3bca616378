#!/usr/bin/env python3
"""Measures how many published messages a server on loopback delivers in a second.

Python does nothing per message: it publishes in large batches, and reads a subscriber's copy of a
whole batch in one system call. The next batch is always sent first, so the server is never idle.
"""

import argparse
import socket
import struct
import sys
import time

CHANNEL = b"benchmark:publish"
PAYLOAD = b"x" * 32
BATCH = 1000


def bulks(*words: bytes) -> bytes:
    return b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)


def connect(port: int) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Python's own timeouts make a socket non-blocking, which defeats MSG_WAITALL.
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 30, 0))
    return connection


def expect(connection: socket.socket, expected: bytes) -> None:
    received = connection.recv(len(expected), socket.MSG_WAITALL)
    if received != expected:
        sys.exit(f"expected {expected[:80]!r}, got {len(received)} bytes: {received[:80]!r}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("--subscribers", type=int, default=100)
    parser.add_argument("--batches", type=int, default=300, help=f"of {BATCH} messages each")
    options = parser.parse_args()
    if min(options.subscribers, options.batches) < 1:
        parser.error("--subscribers and --batches must be at least 1")

    subscribers = [connect(options.port) for _ in range(options.subscribers)]
    for subscriber in subscribers:
        subscriber.sendall(b"*2\r\n" + bulks(b"SUBSCRIBE", CHANNEL))
        expect(subscriber, b"*3\r\n" + bulks(b"subscribe", CHANNEL) + b":1\r\n")
    publisher = connect(options.port)
    requests = (b"*3\r\n" + bulks(b"PUBLISH", CHANNEL, PAYLOAD)) * BATCH
    replies = b":%d\r\n" % len(subscribers) * BATCH
    messages = (b"*3\r\n" + bulks(b"message", CHANNEL, PAYLOAD)) * BATCH

    start, start_cpu = time.perf_counter(), time.process_time()
    publisher.sendall(requests)
    for remaining in reversed(range(options.batches)):
        if remaining:
            publisher.sendall(requests)
        for subscriber in subscribers:
            expect(subscriber, messages)
        expect(publisher, replies)
    seconds = time.perf_counter() - start
    busy = (time.process_time() - start_cpu) / seconds
    rate = options.batches * BATCH * len(subscribers) / seconds
    print(f"{rate:.0f} messages delivered a second; this client was busy {busy:.0%} of the time")


if __name__ == "__main__":
    main()
