"""One Polatis switch over RESTCONF, of which only the ports in the config's map are ours.

A PUT of the whole list would remove other tenants' circuits. So each of ours is removed alone, and they are added by
one PATCH, which merges (RFC 8040, section 4.6.1); or one at a time, if the switch refuses that.
"""

import json
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence

from spectra_torch.config.backends import PolatisConfig, PolatisSwitch, without_query
from spectra_torch.fabric.backend import BackendError
from spectra_torch.fabric.drivers.remote import Client, secret_in
from spectra_torch.plan.format import Permutation

MEDIA_TYPE = "application/yang-data+json"
# A switch's circuits as the device names them: the egress port of each ingress port.
CrossConnects = dict[int, int]
Request = tuple[str, str, bytes | None]  # method, URL and body
_NOT_FOUND, _CONFLICT = 404, 409
# After these, PATCH is not tried again. The others may pass: an empty list may not exist to be merged into.
_PATCH_IS_UNSUPPORTED = (400, 403, 405, 415, 422, 501)
_PATCH_IS_REFUSED = (*_PATCH_IS_UNSUPPORTED, _NOT_FOUND, _CONFLICT, 500)


def cross_connects_of(switch: PolatisSwitch, racks: Sequence[str], permutation: Permutation) -> CrossConnects:
    ports = [switch.ports[rack] for rack in racks]
    return {
        ports[sender].ingress: ports[receiver].egress
        for sender, receiver in enumerate(permutation)
        if receiver is not None
    }


def list_url(switch: PolatisSwitch) -> str:
    base = without_query(switch.url).rstrip("/").removesuffix("/api/data")
    return f"{base}/api/data/optical-switch:cross-connects"


def missing(present: Mapping[int, int], wanted: Mapping[int, int]) -> CrossConnects:
    return {ingress: egress for ingress, egress in wanted.items() if present.get(ingress) != egress}


def removals(switch: PolatisSwitch, present: CrossConnects, wanted: Mapping[int, int]) -> list[Request]:
    """Returns the DELETE requests. They are sent first, since the device may not refuse an egress that is in use."""
    return [("DELETE", f"{list_url(switch)}/pair={ingress}", None) for ingress in missing(wanted, present)]


def _as_pairs(circuits: CrossConnects) -> list[dict[str, int]]:
    return [{"ingress": ingress, "egress": egress} for ingress, egress in circuits.items()]


def merge(switch: PolatisSwitch, circuits: CrossConnects) -> Request:
    body = {"optical-switch:cross-connects": {"pair": _as_pairs(circuits)}}
    return "PATCH", list_url(switch), json.dumps(body).encode()


def additions(switch: PolatisSwitch, circuits: CrossConnects) -> list[Request]:
    return [
        ("PUT", f"{list_url(switch)}/pair={pair['ingress']}", json.dumps({"optical-switch:pair": [pair]}).encode())
        for pair in _as_pairs(circuits)
    ]


def describe_change(switch: PolatisSwitch, present: CrossConnects, wanted: CrossConnects) -> Iterator[str]:
    """Yields the requests that `Device.set` would send, a line each."""

    def line(request: Request) -> str:
        method, url, body = request
        return f"{method} {url} {body.decode()}" if body else f"{method} {url}"

    yield from map(line, removals(switch, present, wanted))
    if added := missing(present, wanted):
        yield line(merge(switch, added))
        yield "# only if PATCH is refused"
        yield from map(line, additions(switch, added))
        yield "# in any case"
    yield f"GET {list_url(switch)}"


def _pairs_in(body: bytes) -> CrossConnects:
    content = json.loads(body) if body.strip() else {}
    inner = content.get("optical-switch:cross-connects", content.get("cross-connects", {}))
    return {int(pair["ingress"]): int(pair["egress"]) for pair in (inner or {}).get("pair") or []}


class Device:
    """One switch, which takes one `read` or `set` at a time.

    It remembers the circuits that it last read, so that `set` sends only the difference. Both raise BackendError.
    """

    def __init__(self, config: PolatisConfig, switch: PolatisSwitch) -> None:
        password = secret_in(config.password_env)
        basic = b64encode(f"{config.username}:{password}".encode()).decode()
        headers = {"Authorization": f"Basic {basic}", "Accept": MEDIA_TYPE, "Content-Type": MEDIA_TYPE}
        self.switch = switch
        self._client = Client(config, headers, [basic, password])
        self._ingresses = {ports.ingress for ports in switch.ports.values()}
        self._egresses = {ports.egress for ports in switch.ports.values()}
        self._present: CrossConnects | None = None  # unknown after a failure
        self._takes_patches = True

    def read(self) -> CrossConnects:
        """Asks the switch for its circuits, and returns those between the ports in our map."""
        url = list_url(self.switch)
        reply = self._client.request("GET", url, also_fine=[_NOT_FOUND])  # an empty list may be no resource at all
        try:
            everyones = _pairs_in(reply.body) if reply.status != _NOT_FOUND else {}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise BackendError(
                f"GET {url}: the reply is not a list of cross-connects: check the switch's url"
            ) from None
        for ingress, egress in everyones.items():
            if (ingress in self._ingresses) != (egress in self._egresses):
                raise BackendError(
                    f"{url}: circuit {ingress} -> {egress} joins a port in the map to one outside it: "
                    "correct the map, or have that circuit removed"
                )
        self._present = {ingress: egress for ingress, egress in everyones.items() if ingress in self._ingresses}
        return self._present

    def set(self, wanted: Mapping[int, int]) -> None:
        """Makes `wanted` our only circuits, and reads them back to be sure."""
        present = self.read() if self._present is None else self._present
        if present == wanted:
            return
        self._present = None
        for _, url, _ in removals(self.switch, present, wanted):
            self._delete(url)
        found = self._add(missing(present, wanted))
        differing = [port for port in {*found, *wanted} if found.get(port) != wanted.get(port)]
        if differing:
            ingress = min(differing)
            raise BackendError(
                f"{list_url(self.switch)}: the read-back differs: port {ingress} goes to "
                f"{found.get(ingress, 'nothing')}, and should go to {wanted.get(ingress, 'nothing')}"
            )

    def _delete(self, url: str) -> None:
        """Removes a circuit. It may be gone already, as after a retry, for which RFC 8040 allows 404 or 409."""
        reply = self._client.request("DELETE", url, also_fine=[_NOT_FOUND, _CONFLICT])
        if reply.status == _CONFLICT and b"data-missing" not in reply.body and b"error-tag" in reply.body:
            raise BackendError(f"DELETE {url}: 409 Conflict: the circuit is locked or in use")

    def _add(self, circuits: CrossConnects) -> CrossConnects:
        """Adds circuits, and returns all of ours that the switch then has."""
        if circuits and self._takes_patches:
            reply = self._client.request(*merge(self.switch, circuits), also_fine=_PATCH_IS_REFUSED)
            found = self.read()  # even a refused one may have been done in part
            circuits = missing(found, circuits)
            if not circuits:
                return found
            self._takes_patches = reply.status in _PATCH_IS_REFUSED and reply.status not in _PATCH_IS_UNSUPPORTED
            self._present = None
        for request in additions(self.switch, circuits):
            self._client.request(*request)
        return self.read()

    def close(self) -> None:
        self._client.close()
