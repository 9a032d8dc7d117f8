"""The HTTP/1.1 load generator, which checks every answer.

wrk and h2load cannot present a client certificate, and ratios hold only under one generator.
"""

import http.client
import re
import select
import socket
import ssl
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from . import BenchError

CIPHER = "TLS_AES_128_GCM_SHA256"
PATIENCE = 30
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Expected:
    status: int
    # The body, if the answer must be the app's. Otherwise the app must see nothing.
    body: bytes | None = None
    header: bytes = b""

    def is_whole(self, answer: bytes) -> bool:
        """False while more is to come; raises if the answer is wrong."""
        if not answer:
            raise BenchError("the proxy closed a connection")
        head, ended, body = answer.partition(b"\r\n\r\n")
        if not ended or len(body) < _length(head):
            return False
        is_right = head.startswith(b"HTTP/1.1 %d" % self.status) and self.body in (None, body)
        if not is_right or self.header not in head.lower():
            raise BenchError(f"expected {self}, got {answer[:600]!r}")
        return True


def _length(head: bytes) -> int:
    found = _LENGTH.search(head)
    return int(found[1]) if found else 0


FROM_THE_APP = Expected(200, b"hello from the app\n")


def tls_context(folder: Path, certificate: str | None = None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(folder / "ca.crt")
    context.set_alpn_protocols(["http/1.1"])
    if certificate:
        context.load_cert_chain(folder / certificate)
    return context


@dataclass(frozen=True)
class Endpoint:
    port: int
    tls: ssl.SSLContext | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{self.port}"

    def connect(self, session: ssl.SSLSession | None = None) -> socket.socket:
        """With a full handshake, unless there is a session to resume."""
        plain = socket.create_connection(("127.0.0.1", self.port), PATIENCE)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not self.tls:
            return plain
        secure = self.tls.wrap_socket(plain, server_hostname="127.0.0.1", session=session)
        if session and not secure.session_reused:
            raise BenchError("the TLS session was not resumed")
        if secure.cipher() != (CIPHER, "TLSv1.3", 128):
            raise BenchError(f"expected {CIPHER}, got {secure.cipher()}")
        return secure

    def request(self, path: str, headers: Mapping[str, str]) -> bytes:
        fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1:{self.port}\r\n{fields}\r\n".encode()

    def get(
        self, path: str, headers: Mapping[str, str] | None = None
    ) -> tuple[http.client.HTTPResponse, str]:
        """One request outside any measurement; returns the response and its body."""
        with self.connect() as connection:
            connection.sendall(self.request(path, headers or {}))
            response = http.client.HTTPResponse(connection)
            response.begin()
            return response, response.read().decode()


def exchange(connection: socket.socket, request: bytes) -> None:
    connection.sendall(request)
    answer = b""
    while True:
        data = connection.recv(65536)
        answer += data
        if FROM_THE_APP.is_whole(data and answer):
            return


def download(connection: socket.socket, request: bytes, size: int) -> None:
    connection.sendall(request)
    head, _, start = connection.recv(16384).partition(b"\r\n\r\n")
    if not head.startswith(b"HTTP/1.1 200") or _length(head) != size:
        raise BenchError(f"expected {size} bytes, got {head[:600]!r}")
    left, buffer = size - len(start), bytearray(65536)
    while left > 0:
        received = connection.recv_into(buffer)
        if not received:
            raise BenchError(f"the download ended {left} bytes short")
        left -= received


class Pool:
    """Kept-alive connections with at most one request in flight on each."""

    def __init__(self, endpoint: Endpoint, size: int, expected: Expected = FROM_THE_APP) -> None:
        self._expected = expected
        self._status = b"HTTP/1.1 %d" % expected.status
        self._poll = select.epoll()
        self._connections = {
            each.fileno(): each for each in (endpoint.connect() for _ in range(size))
        }
        self._partial: dict[int, bytes] = {}
        for number, connection in self._connections.items():
            connection.setblocking(False)
            self._poll.register(number, select.EPOLLIN)

    def close(self) -> None:
        self._poll.close()
        for connection in self._connections.values():
            connection.close()

    def saturate(self, requests: Iterable[bytes], seconds: float) -> int:
        """Keep every connection busy until time or requests run out; return how many were sent."""
        source, connections = iter(requests), self._connections
        deadline = time.monotonic() + seconds
        sent = answered = 0
        for connection, first in zip(connections.values(), source, strict=False):
            connection.send(first)
            sent += 1
        while answered < sent:
            if time.monotonic() > deadline:
                source = iter(())
            for number in self._answered(PATIENCE):
                answered += 1
                if request := next(source, None):
                    connections[number].send(request)
                    sent += 1
        return sent

    def pace(self, requests: Iterator[bytes], rate: int, seconds: float) -> list[float]:
        """Send at a fixed rate, whatever the answers do; return each request's latency.

        A request that finds every connection busy counts from when it was due, so a stalled proxy
        cannot hide its stall by holding the generator up.
        """
        total, start = max(1, round(rate * seconds)), time.monotonic()
        free, began = list(self._connections), dict[int, float]()
        latencies: list[float] = []
        starved_until = start
        for turn in range(total + 1):
            due = start + turn / rate if turn < total else float("inf")
            while len(latencies) < total and (not free or time.monotonic() < due):
                if free and turn < total:
                    # epoll's own timeout is in whole milliseconds.
                    select.select([self._poll], [], [], max(0, due - time.monotonic()))
                for number in self._answered(0 if free and turn < total else PATIENCE):
                    now = time.monotonic()
                    latencies.append(now - began[number])
                    starved_until = starved_until if free else now
                    free.append(number)
            if turn < total:
                number, request = free.pop(0), next(requests)
                began[number] = due if due < starved_until else time.monotonic()
                self._connections[number].send(request)
        return latencies

    def _answered(self, timeout: float) -> Iterator[int]:
        """The connections on which a whole, right answer has now arrived."""
        events = self._poll.poll(timeout)
        if timeout and not events:
            raise BenchError(f"no answer within {timeout} s")
        body, partial = self._expected.body, self._partial
        for number, _ in events:
            try:
                data = self._connections[number].recv(16384)
            except ssl.SSLWantReadError:
                continue
            if data and number in partial:
                data = partial.pop(number) + data
            is_the_apps = body and data.endswith(body) and data.startswith(self._status)
            if is_the_apps or self._expected.is_whole(data):
                yield number
            else:
                partial[number] = data
