"""One Polatis switch over RESTCONF, of which only the ports in the config's map are ours.

Circuits are changed one pair at a time, because a PUT of the whole list would remove other tenants' too.
"""

import json
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence

from spectra_torch.config.backends import PolatisConfig, PolatisSwitch, without_query
from spectra_torch.fabric.backend import BackendError
from spectra_torch.fabric.remote import Client, secret_in
from spectra_torch.planning.plan import Permutation

MEDIA_TYPE = "application/yang-data+json"
# Egress port by ingress port.
Circuits = dict[int, int]


def circuits_of(switch: PolatisSwitch, racks: Sequence[str], permutation: Permutation) -> Circuits:
    ports = [switch.ports[rack] for rack in racks]
    return {
        ports[sender].ingress: ports[receiver].egress
        for sender, receiver in enumerate(permutation)
        if receiver is not None
    }


def list_url(switch: PolatisSwitch) -> str:
    base = without_query(switch.url).rstrip("/").removesuffix("/api/data")
    return f"{base}/api/data/optical-switch:cross-connects"


def changes(switch: PolatisSwitch, present: Circuits, wanted: Circuits) -> Iterator[tuple[str, str, bytes | None]]:
    """The method, URL and body of each request that turns `present` into `wanted`.

    Removals come first, since the device may not refuse an egress that is in use.
    """
    for ingress, egress in present.items():
        if wanted.get(ingress) != egress:
            yield "DELETE", f"{list_url(switch)}/pair={ingress}", None
    for ingress, egress in wanted.items():
        if present.get(ingress) != egress:
            body = {"optical-switch:pair": [{"ingress": ingress, "egress": egress}]}
            yield "PUT", f"{list_url(switch)}/pair={ingress}", json.dumps(body).encode()


def _pairs_in(body: bytes) -> Circuits:
    content = json.loads(body) if body.strip() else {}
    inner = content.get("optical-switch:cross-connects", content.get("cross-connects", {}))
    return {int(pair["ingress"]): int(pair["egress"]) for pair in inner.get("pair", [])}


class Device:
    """One switch: `read()` and `set()` in any order, one at a time, and then `close()`.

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
        self._present: Circuits | None = None  # unknown after a failure

    def read(self) -> Circuits:
        """Asks the switch for its circuits, and returns those between the ports in our map."""
        url = list_url(self.switch)
        try:
            everyones = _pairs_in(self._client.request("GET", url).body)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise BackendError(f"GET {url}: the reply is not a list of cross-connects") from None
        for ingress, egress in everyones.items():
            if (ingress in self._ingresses) != (egress in self._egresses):
                raise BackendError(f"{url}: circuit {ingress} -> {egress} joins a port in the map to one outside it")
        self._present = {ingress: egress for ingress, egress in everyones.items() if ingress in self._ingresses}
        return self._present

    def set(self, wanted: Mapping[int, int]) -> None:
        """Makes `wanted` our only circuits, and reads them back to be sure."""
        present = self.read() if self._present is None else self._present
        if present == wanted:
            return
        self._present = None
        for method, url, body in changes(self.switch, present, dict(wanted)):
            self._client.request(method, url, body, also_fine=404 if method == "DELETE" else None)
        found = self.read()
        differing = [port for port in {*found, *wanted} if found.get(port) != wanted.get(port)]
        if differing:
            ingress = min(differing)
            raise BackendError(
                f"{list_url(self.switch)}: the read-back differs: port {ingress} goes to "
                f"{found.get(ingress, 'nothing')}, and should go to {wanted.get(ingress, 'nothing')}"
            )

    def close(self) -> None:
        self._client.close()
