"""The cases that can be named on the command line, and the rows that each measures."""

from collections.abc import Callable
from dataclasses import dataclass

from . import loads, probes
from .lab import DOORWARD, ENVOY, GUARDS, HAPROXY, NGINX, PINGORA, Lab
from .rounds import Round

ALL = (DOORWARD, NGINX, PINGORA, HAPROXY, ENVOY)


@dataclass(frozen=True)
class Load:
    title: str
    prepare: Callable[[Lab, str], Round]
    proxies: tuple[str, ...] = (DOORWARD,)


TOKEN = Load("Warm RS256 token", loads.token, ALL)
KEY = Load("Warm API key", loads.key)
COOKIE = Load("Warm app cookie", loads.cookie)
SVID = Load("Warm SVID", loads.svid)
SESSION = Load("Warm gateway session", loads.session)
MILLION = Load("Warm API key among a million", loads.million_keys)
CEL = Load("A CEL policy", loads.cel)
ACCESS_LOG = Load("The access log", loads.access_log)
DPOP = Load("DPoP (ES256)", loads.dpop)
SIGNATURE = Load("One ES256 signature check", loads.signature, ("OpenSSL",))
REDIS = Load("Limits in Redis", loads.redis)
FORWARD_AUTH = Load("Forward auth", loads.forward_auth)
HTTP2 = Load("Warm RS256 token, HTTP/2", loads.http2, ALL)
LATENCY = Load("Warm RS256 token, fixed rate", loads.latency, ALL)
COLD = Load("A new token on every request", loads.cold, GUARDS)
SMALL = Load("10 routes, 10 callers", loads.small)
LARGE = Load("10,000 routes, 100,000 callers", loads.large)
MISSING = Load("Refused: no credential", loads.no_credential, GUARDS)
# HAProxy 2.6 closes TLS connections after a signature fails, so it would be measured on handshakes.
FORGED = Load("Refused: forged token", loads.forged, (DOORWARD, ENVOY))
HANDSHAKE = Load("mTLS handshake and a request", loads.handshake, (DOORWARD, NGINX, HAPROXY, ENVOY))
RESUMED = Load("Resumed handshake and a request", loads.resumed, HANDSHAKE.proxies)
DOWNLOAD = Load("Download, for each MiB", loads.download, ALL)

# A round runs in this order, which keeps close in time the rows that tight targets compare.
ORDER = [SIGNATURE, DPOP, ACCESS_LOG, CEL, TOKEN, COOKIE, SVID, SESSION, KEY, MILLION, REDIS]
ORDER += [FORWARD_AUTH, HTTP2, LATENCY, COLD, SMALL, LARGE, MISSING, FORGED]
ORDER += [HANDSHAKE, RESUMED, DOWNLOAD]

Row = tuple[Load, str]
BASE: Row = (TOKEN, DOORWARD)


def rows(*wanted: Load) -> list[Row]:
    return [(load, proxy) for load in wanted for proxy in load.proxies]


@dataclass(frozen=True)
class Case:
    rows: list[Row]
    probe: Callable[[Lab], probes.Figures] | None = None
    is_default: bool = True


# A case includes the rows that its targets compare it with.
CASES = {
    "token": Case(rows(TOKEN)),
    "http2": Case(rows(HTTP2)),
    "latency": Case(rows(LATENCY)),
    "key": Case(rows(KEY, TOKEN)),
    "cookie": Case(rows(COOKIE, TOKEN)),
    "svid": Case(rows(SVID, TOKEN)),
    "session": Case(rows(SESSION, KEY)),
    "cold": Case(rows(COLD)),
    "dpop": Case([BASE, *rows(DPOP, SIGNATURE)]),
    "cel": Case([BASE, *rows(CEL)]),
    "access-log": Case([BASE, *rows(ACCESS_LOG)]),
    "refusals": Case(rows(MISSING, FORGED)),
    "handshakes": Case(rows(HANDSHAKE, RESUMED)),
    "forward-auth": Case(rows(FORWARD_AUTH)),
    "redis": Case([BASE, *rows(REDIS)]),
    "download": Case(rows(DOWNLOAD)),
    "scale": Case(rows(SMALL, LARGE)),
    "stored-keys": Case(rows(KEY, MILLION), probes.start_up),
    "memory": Case([], probes.memory),
    "churn": Case([], probes.churn, is_default=False),
}
QUICK = ["token"]
