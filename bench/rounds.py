"""One round of each kind of load, and what the proxy spent on it."""

import ssl
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace

from . import BenchError, client
from .client import FROM_THE_APP, Endpoint, Expected, Pool
from .lab import Lab, Proxy
from .process import output

# Long enough to refill the pool of upstream connections, and the processor's caches.
WARM_UP_SECONDS = 0.05
STREAMS = 8


@dataclass(frozen=True)
class Sample:
    cpu_us: float
    per_second: float
    # The share of its core that the proxy used. Well under 1, the other core set the pace.
    busy: float
    resident_mib: float
    p50_ms: float | None = None
    p99_ms: float | None = None


Round = Callable[[], Sample]


def _measure(lab: Lab, proxy: Proxy, work: Callable[[], int], app_sees: bool = True) -> Sample:
    """`work` returns how many requests it made; the app's own count must agree."""
    served = lab.served()
    cpu, start = proxy.process.cpu_seconds(), time.monotonic()
    count = work()
    cpu, seconds = proxy.process.cpu_seconds() - cpu, time.monotonic() - start
    served = lab.served() - served
    if not count or served != (count if app_sees else 0):
        raise BenchError(f"{count} requests were answered, and the app saw {served}")
    return Sample(cpu / count * 1e6, count / seconds, cpu / seconds, proxy.process.resident_mib())


def saturated(
    lab: Lab,
    proxy: Proxy,
    endpoint: Endpoint,
    requests: Iterator[bytes],
    *,
    measured: Callable[[], Iterable[bytes]] | None = None,
    expected: Expected = FROM_THE_APP,
    share: float = 1,
) -> Round:
    """If `measured` is given, `requests` only warm up. `share` shortens the round."""

    def run() -> Sample:
        batch, seconds = measured() if measured else requests, lab.settings.seconds * share
        with closing(Pool(endpoint, lab.settings.connections, expected)) as pool:
            pool.saturate(requests, WARM_UP_SECONDS)
            return _measure(lab, proxy, lambda: pool.saturate(batch, seconds), bool(expected.body))

    return run


def paced(lab: Lab, proxy: Proxy, requests: Iterator[bytes]) -> Round:
    """Its rounds are three times as long as the others, since a p99 needs many samples."""

    def run() -> Sample:
        latencies: list[float] = []

        def work() -> int:
            latencies.extend(pool.pace(requests, lab.settings.rate, lab.settings.seconds * 3))
            return len(latencies)

        with closing(Pool(proxy.tls, lab.settings.connections)) as pool:
            pool.saturate(requests, WARM_UP_SECONDS)
            sample = _measure(lab, proxy, work)
        latencies.sort()
        p50, p99 = (latencies[len(latencies) * percent // 100] * 1e3 for percent in (50, 99))
        return replace(sample, p50_ms=p50, p99_ms=p99)

    return run


def http2(lab: Lab, proxy: Proxy, path: str, headers: Mapping[str, str]) -> Round:
    """By h2load, with as many requests in flight as over HTTP/1.1."""
    connections = max(1, lab.settings.connections // STREAMS)
    command = [
        "h2load",
        f"-c{connections}",
        f"-m{STREAMS}",
        "--npn-list=h2",
        "--groups=X25519:P-256",
    ]
    command += [f"--tls13-ciphers={client.CIPHER}", proxy.tls.url + path]
    command += [f"-H{name}: {value}" for name, value in headers.items()]

    def run(count: int) -> int:
        said = output([*command, f"-n{count}"], timeout=lab.settings.seconds * 10 + 120)
        body = len(FROM_THE_APP.body or b"")
        wanted = [f"status codes: {count} 2xx", f"({count * body}) data", "protocol: h2"]
        if not all(text in said for text in [*wanted, client.CIPHER]):
            raise BenchError(f"h2load saw other answers: {said[-1000:]}")
        return count

    # By count, not by time, so that no request is left in flight and every one is checked.
    least = connections * STREAMS
    count = max(least, lab.settings.sized(2000))

    def timed() -> Sample:
        nonlocal count
        sample = _measure(lab, proxy, lambda: run(count))
        count = max(least, round(sample.per_second * lab.settings.seconds))
        return sample

    timed()
    return timed


def handshakes(lab: Lab, proxy: Proxy, request: bytes, *, resumes: bool = False) -> Round:
    """One connection at a time, each for one request. Full handshakes show a certificate."""
    endpoint = proxy.tls if resumes else proxy.mtls
    session: ssl.SSLSession | None = None

    def once() -> None:
        nonlocal session
        with endpoint.connect(session) as connection:
            client.exchange(connection, request)
            if resumes and isinstance(connection, ssl.SSLSocket):
                session = connection.session

    once()
    return lambda: _measure(lab, proxy, lambda: _repeat(once, lab.settings.seconds / 2))


def downloads(lab: Lab, proxy: Proxy, request: bytes, mib: int) -> Round:
    """Its figures are for each MiB, not for each request."""

    def run() -> Sample:
        def once() -> None:
            client.download(connection, request, mib << 20)

        with proxy.tls.connect() as connection:
            sample = _measure(lab, proxy, lambda: _repeat(once, lab.settings.seconds / 2))
        return replace(sample, cpu_us=sample.cpu_us / mib, per_second=sample.per_second * mib)

    return run


def _repeat(action: Callable[[], None], seconds: float) -> int:
    deadline, count = time.monotonic() + seconds, 0
    while not count or time.monotonic() < deadline:
        action()
        count += 1
    return count
