"""The cluster's DNS. It forwards nothing."""

import socket
import struct
import threading
from collections import Counter

TYPE_A = 1
ANSWER = 0x8580
NO_SUCH_NAME = 3


class NameServer:
    def __init__(self, address: str) -> None:
        self.records: dict[str, list[str]] = {}
        self.queries_from: Counter[str] = Counter()
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((address, 53))
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self) -> None:
        while True:
            query, peer = self.socket.recvfrom(512)
            self.queries_from[peer[0]] += 1
            try:
                self.socket.sendto(self.answer(query), peer)
            except OSError:
                continue  # The pod has gone.

    def answer(self, query: bytes) -> bytes:
        labels, at = [], 12
        while length := query[at]:
            labels.append(query[at + 1 : at + 1 + length].decode())
            at += 1 + length
        known = self.records.get(".".join(labels), [])
        addresses = known if int.from_bytes(query[at + 1 : at + 3]) == TYPE_A else []
        flags = ANSWER if known else ANSWER | NO_SUCH_NAME
        header = query[:2] + struct.pack("!5H", flags, 1, len(addresses), 0, 0)
        record = struct.pack("!3HIH", 0xC00C, TYPE_A, 1, 5, 4)
        question = query[12 : at + 5]
        return header + question + b"".join(record + socket.inet_aton(a) for a in addresses)
