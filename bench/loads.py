"""The loads. Each starts what it needs, and returns a function that runs one round."""

import itertools
import random
from collections.abc import Iterator, Mapping
from contextlib import closing

from . import BenchError, rounds
from .client import Endpoint, Expected, Pool
from .lab import DOORWARD, GUARDS, Config, Lab, Proxy, bearer
from .pki import WORKLOAD
from .process import free_port, output, pinned
from .provider import CLIENT, Provider, sign_in
from .rounds import Round, Sample
from .tokens import USER, Signer, app_token, claims, new_p256

PATH = "/api/orders"
# Requests in a round where each needs a signature of its own.
SIGNED_PER_ROUND = 4000
DOWNLOAD_MIB = 64
TOKEN_MISSES = 'doorward_cache_lookups_total{cache="token",result="miss"}'


def _token(lab: Lab, name: str = DOORWARD) -> dict[str, str]:
    headers = bearer(lab.issuer.token)
    return headers if name in GUARDS else {"Authorization": headers["Authorization"]}


def _same(proxy: Proxy, headers: Mapping[str, str], path: str = PATH) -> Iterator[bytes]:
    return itertools.repeat(proxy.tls.request(path, headers))


def _warm(lab: Lab, proxy: Proxy, headers: Mapping[str, str], path: str = PATH) -> Round:
    return rounds.saturated(lab, proxy, proxy.tls, _same(proxy, headers, path))


def token(lab: Lab, name: str) -> Round:
    return _warm(lab, lab.proxy(name), _token(lab, name))


def http2(lab: Lab, name: str) -> Round:
    return rounds.http2(lab, lab.proxy(name), PATH, _token(lab, name))


def latency(lab: Lab, name: str) -> Round:
    proxy = lab.proxy(name)
    return rounds.paced(lab, proxy, _same(proxy, _token(lab, name)))


def key(lab: Lab, name: str) -> Round:
    return _warm(lab, lab.proxy(name), lab.store_keys("doorward", 10))


def million_keys(lab: Lab, _: str) -> Round:
    headers = lab.store_keys("million", lab.settings.sized(1_000_000))
    return _warm(lab, lab.gateway("million"), headers)


def cookie(lab: Lab, name: str) -> Round:
    headers = {"Cookie": f"app_session={app_token(lab.cookie_secret, USER)}", "X-Expect": USER}
    return _warm(lab, lab.proxy(name), headers)


def svid(lab: Lab, name: str) -> Round:
    proxy = lab.proxy(name)
    request = proxy.mtls.request(PATH, {"X-Expect": WORKLOAD})
    return rounds.saturated(lab, proxy, proxy.mtls, itertools.repeat(request))


def session(lab: Lab, _: str) -> Round:
    provider = lab.cleanup.enter_context(Provider(lab.issuer))
    lab.cleanup.callback(provider.shutdown)

    def edit(config: Config) -> None:
        client = {"client_id": CLIENT, "client_secret": "env:CLIENT_SECRET"}
        config["auth"]["url"] = f"https://{config['listen'][0]['address']}"
        config["auth"]["signin"] = {"staff": {"issuer": provider.url, **client}}
        config["auth"]["accept"].append("staff")

    gateway = lab.gateway("session", edit)
    return _warm(lab, gateway, {"Cookie": sign_in(gateway.tls, "staff"), "X-Expect": USER})


def cold(lab: Lab, name: str) -> Round:
    """Each proxy sees each token once. Doorward's cache fills, so it is not the shared one."""
    proxy = lab.gateway("cold") if name == DOORWARD else lab.proxy(name)
    size = lab.settings.sized(SIGNED_PER_ROUND)
    unseen = iter(lab.issuer.batch(lab.issuer.rs256, size * lab.settings.rounds))

    def batch() -> list[bytes]:
        callers = itertools.islice(unseen, size)
        return [proxy.tls.request(PATH, bearer(token, subject)) for subject, token in callers]

    return rounds.saturated(lab, proxy, proxy.tls, _same(proxy, _token(lab)), measured=batch)


def dpop(lab: Lab, _: str) -> Round:
    gateway, holder = lab.gateway("dpop"), Signer(new_p256())
    bound = lab.issuer.rs256.sign(claims(USER, cnf={"jkt": holder.thumbprint}))

    def request() -> bytes:
        proof = holder.proof(gateway.tls.url + PATH, bound)
        headers = {"Authorization": f"DPoP {bound}", "DPoP": proof, "X-Expect": USER}
        return gateway.tls.request(PATH, headers)

    def batch() -> list[bytes]:
        return [request() for _ in range(lab.settings.sized(SIGNED_PER_ROUND))]

    return rounds.saturated(lab, gateway, gateway.tls, iter(request, None), measured=batch)


def signature(lab: Lab, _: str) -> Round:
    """No proxy and no request: what the proxy's core needs for the bare check, in this round."""
    speed = ["openssl", "speed", "-mr", "-seconds", "1", "ecdsap256"]

    def run() -> Sample:
        said = output(pinned(lab.settings.proxy_core, speed))
        per_second = float(said.strip().rpartition(":")[2])
        return Sample(1e6 / per_second, per_second, busy=1, resident_mib=0)

    return run


def cel(lab: Lab, name: str) -> Round:
    proxy = lab.proxy(name)
    outsider = lab.issuer.rs256.sign(claims(USER, email="alice@example.net"))
    if proxy.tls.get("/cel/orders", bearer(outsider))[0].status != 403:
        raise BenchError("the policy is not in force")
    return _warm(lab, proxy, _token(lab), "/cel/orders")


def access_log(lab: Lab, _: str) -> Round:
    gateway = lab.gateway("access-log", lambda config: config["log"].update(access=True))
    run = _warm(lab, gateway, _token(lab))

    def without_loss() -> Sample:
        gateway.process.log.write_bytes(b"")
        sample = run()
        dropped = gateway.metric('doorward_log_lines_dropped_total{log="access"}')
        if dropped or PATH not in gateway.process.log.read_text():
            raise BenchError(f"the access log is not whole: {dropped:.0f} lines were dropped")
        return sample

    return without_loss


def no_credential(lab: Lab, name: str) -> Round:
    return _refused(lab, lab.proxy(name), {})


def forged(lab: Lab, name: str) -> Round:
    return _refused(lab, lab.proxy(name), bearer(lab.issuer.forged))


def _refused(lab: Lab, proxy: Proxy, headers: Mapping[str, str]) -> Round:
    requests = _same(proxy, headers)
    return rounds.saturated(lab, proxy, proxy.tls, requests, expected=Expected(401), share=0.25)


def handshake(lab: Lab, name: str) -> Round:
    """The peers verify the chain, but forward no SPIFFE ID."""
    proxy = lab.proxy(name)
    headers = {"X-Expect": WORKLOAD} if name == DOORWARD else {}
    return rounds.handshakes(lab, proxy, proxy.mtls.request(PATH, headers))


def resumed(lab: Lab, name: str) -> Round:
    proxy = lab.proxy(name)
    return rounds.handshakes(lab, proxy, proxy.tls.request(PATH, _token(lab, name)), resumes=True)


def forward_auth(lab: Lab, _: str) -> Round:
    """The generator asks as nginx's auth_request does."""
    endpoint = Endpoint(free_port())
    listener = {"address": f"127.0.0.1:{endpoint.port}", "front": "nginx"}
    gateway = lab.gateway("forward-auth", lambda config: config.update(forward_auth=listener))
    question = {"X-Original-URL": f"https://shop.example.com{PATH}", "X-Original-Method": "GET"}
    requests = itertools.repeat(endpoint.request("/", _token(lab) | question))
    allowed = Expected(200, header=f"x-auth-subject: {USER}".encode())
    return rounds.saturated(lab, gateway, endpoint, requests, expected=allowed, share=0.5)


def redis(lab: Lab, _: str) -> Round:
    lab.env["REDIS_URL"], server = lab.start_redis()
    gateway = lab.gateway("shared", lambda config: config["state"].update(redis="env:REDIS_URL"))
    run = _warm(lab, gateway, _token(lab))

    def counted_in_redis() -> Sample:
        sample = run()
        # A gateway that cannot reach Redis falls back to its own counters.
        with server.connect() as connection:
            connection.sendall(b"DBSIZE\r\n")
            if connection.recv(64) == b":0\r\n":
                raise BenchError("Redis holds no counter")
        return sample

    return counted_in_redis


def download(lab: Lab, name: str) -> Round:
    proxy, mib = lab.proxy(name), lab.settings.sized(DOWNLOAD_MIB)
    (lab.folder / "download").write_bytes(random.randbytes(1 << 20) * mib)
    return rounds.downloads(lab, proxy, proxy.tls.request("/api/download", _token(lab, name)), mib)


def small(lab: Lab, _: str) -> Round:
    return _spread(lab, "small", 10, 10)


def large(lab: Lab, _: str) -> Round:
    return _spread(lab, "large", lab.settings.sized(10_000), lab.settings.sized(100_000))


def _spread(lab: Lab, name: str, routes: int, callers: int) -> Round:
    """Callers take turns in a random order, over all routes. All must stay in the cache."""

    def edit(config: Config) -> None:
        model = config["routes"][0]
        config["routes"] = [model | {"path": f"/api/{route:05}/*"} for route in range(routes)]

    gateway = lab.gateway(name, edit)
    requests = [
        gateway.tls.request(f"/api/{number % routes:05}/orders", bearer(token, subject))
        for number, (subject, token) in enumerate(lab.issuer.batch(lab.issuer.es256, callers))
    ]
    with closing(Pool(gateway.tls, lab.settings.connections)) as pool:
        pool.saturate(requests, float("inf"))
        random.Random(0).shuffle(requests)
        pool.saturate(requests, float("inf"))
    if again := gateway.metric(TOKEN_MISSES) - callers:
        raise BenchError(f"{again:.0f} tokens were verified a second time")
    return rounds.saturated(lab, gateway, gateway.tls, itertools.cycle(requests))
