"""The cluster's DNS. It forwards nothing.

It is a process of its own, since Sentinels stand still while they wait for it.
"""

import json
import socket
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

TYPE_A = 1
ANSWER = 0x8580
NO_SUCH_NAME = 3

Records = dict[str, list[str]]


class NameServer:
    def __init__(self, address: str, directory: Path) -> None:
        self.directory = directory
        self.publish({})
        with socket.socket(type=socket.SOCK_DGRAM) as port, (directory / "askers").open("w") as log:
            port.bind((address, 53))
            command = [sys.executable, "-u", __file__, str(directory / "records")]
            self.process = subprocess.Popen(command, stdin=port.fileno(), stdout=log)

    def publish(self, records: Records) -> None:
        (self.directory / "next").write_text(json.dumps(records))
        (self.directory / "next").rename(self.directory / "records")

    def queries_from(self, address: str) -> int:
        return (self.directory / "askers").read_text().split().count(address)


def answer(query: bytes, records: Records) -> bytes:
    labels, at = [], 12
    while length := query[at]:
        labels.append(query[at + 1 : at + 1 + length].decode())
        at += 1 + length
    known = records.get(".".join(labels), [])
    addresses = known if int.from_bytes(query[at + 1 : at + 3]) == TYPE_A else []
    flags = ANSWER if known else ANSWER | NO_SUCH_NAME
    header = query[:2] + struct.pack("!5H", flags, 1, len(addresses), 0, 0)
    record = struct.pack("!3HIH", 0xC00C, TYPE_A, 1, 5, 4)
    question = query[12 : at + 5]
    return header + question + b"".join(record + socket.inet_aton(a) for a in addresses)


def serve(port: socket.socket, records: Path) -> None:
    while True:
        query, peer = port.recvfrom(512)
        print(peer[0])
        # The pod may have gone.
        with suppress(OSError):
            port.sendto(answer(query, json.loads(records.read_text())), peer)


if __name__ == "__main__":
    serve(socket.socket(fileno=0), Path(sys.argv[1]))
