"""Figures that are taken once, not in rounds: memory and start-up."""

import itertools
import statistics
import sys
import time
from contextlib import ExitStack, closing

from . import BenchError, client
from .client import Pool
from .lab import Lab, bearer
from .loads import PATH
from .tokens import app_token

Figures = dict[str, float]

IDLE = "Memory when idle, MiB"
PER_CONNECTION = "Memory for each idle TLS connection, KiB"
START = "Start-up with a million keys, s"
GROWTH = "Ever-new callers: peak memory in the last quarter against the second"
# Time for buffers to be returned after the last request.
SETTLE_SECONDS = 2


def memory(lab: Lab) -> Figures:
    """Idle is after one request. Each connection then serves one request, and stays open."""
    gateway, count = lab.gateway("memory"), lab.settings.sized(10_000)
    request = gateway.tls.request(PATH, bearer(lab.issuer.token))
    with ExitStack() as connections:
        connections.callback(gateway.process.stop)

        def resident_with(more: int) -> float:
            for _ in range(more):
                client.exchange(connections.enter_context(gateway.tls.connect()), request)
            time.sleep(SETTLE_SECONDS)
            return gateway.process.resident_mib()

        idle, loaded = resident_with(1), resident_with(count)
        if (still_open := gateway.metric("doorward_connections")) <= count:
            raise BenchError(f"only {still_open:.0f} of {count} connections stayed open")
    return {IDLE: idle, PER_CONNECTION: (loaded - idle) * 1024 / count}


def start_up(lab: Lab) -> Figures:
    """From starting the process until /readyz passes: the median of three."""
    figures = {}
    for label, count in [("Start-up with ten keys, s", 10), (START, lab.settings.sized(1_000_000))]:
        name, seconds = f"start-{count}", []
        headers = lab.store_keys(name, count)
        for _ in range(3):
            gateway = lab.gateway(name)
            with gateway.tls.connect() as connection:
                client.exchange(connection, gateway.tls.request(PATH, headers))
            gateway.process.stop()
            seconds.append(gateway.start_seconds)
        figures[label] = statistics.median(seconds)
    return figures


def churn(lab: Lab) -> Figures:
    """Every request is a caller never seen before. Caches may fill during the first half."""
    gateway, settings = lab.gateway("churn"), lab.settings
    subjects = (f"user-{number}" for number in itertools.count())
    requests = (
        gateway.tls.request(PATH, bearer(app_token(lab.cookie_secret, subject), subject))
        for subject in subjects
    )
    peaks, callers, readings = [], 0, 10
    with closing(Pool(gateway.tls, settings.connections)) as pool:
        for quarter in range(1, 5):
            peak = 0.0
            for _ in range(readings):
                seconds = settings.churn_seconds / 4 / readings
                callers += len(pool.pace(requests, settings.rate, seconds))
                peak = max(peak, gateway.process.resident_mib())
            peaks.append(peak)
            print(f"  quarter {quarter}: {callers:,} callers, {peak:.1f} MiB", file=sys.stderr)
    gateway.process.stop()
    return {
        f"Ever-new callers in {settings.churn_seconds:g} s": callers,
        "Ever-new callers: peak memory, MiB": max(peaks),
        GROWTH: peaks[3] / peaks[1],
    }
