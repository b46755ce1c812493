"""The `fabric.backend` section of a config. Secrets are never in it: it names variables that hold them."""

from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from spectra_torch.config.fields import Count, Seconds, Section
from spectra_torch.errors import InputError


def _checked_url(url: str) -> str:
    # No message repeats the URL, since a bad one may hold a password.
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and url.isprintable()
    except ValueError:
        usable = False
    if "@" in url.partition("?")[0]:
        raise InputError("a URL must not hold a user or a password: name an environment variable for the secret")
    if not usable:
        raise InputError("expected a URL like https://host:port/path")
    return url


def without_query(url: str) -> str:
    """For messages and saved configs, since a query may hold a key."""
    return url.partition("?")[0].partition("#")[0]


Url = Annotated[str, AfterValidator(_checked_url)]
Variable = Annotated[str, Field(pattern=r"^[A-Za-z_]\w*$")]
Step = Annotated[int, Field(ge=0)]


class Outage(Section):
    switch: Step
    from_step: Step = 0
    until_step: Step | None = None  # the first step in which it works again


class MockConfig(Section):
    type: Literal["mock"] = "mock"
    outages: tuple[Outage, ...] | None = None

    def failed_in(self, step: int) -> dict[int, str]:
        due = (o for o in self.outages or () if o.from_step <= step and (o.until_step is None or step < o.until_step))
        return {outage.switch: "an outage that the config injects" for outage in due}


class Remote(Section):
    timeout_s: Annotated[Seconds, Field(gt=0, le=60)] = Field(default=2.0, alias="timeout")
    retries: Annotated[int, Field(ge=0, le=10)] = 3
    ca_file: str | None = None


class HttpConfig(Remote):
    type: Literal["http"]
    url: Url
    start_url: Url | None = None
    token_env: Variable | None = None

    @model_validator(mode="after")
    def _one_site(self) -> "HttpConfig":
        if self.start_url and urlsplit(self.start_url)[:2] != urlsplit(self.url)[:2]:
            raise InputError("start_url must have the scheme, host and port of url, since the token goes to both")
        return self


class Ports(Section):
    ingress: Count
    egress: Count


class PolatisSwitch(Section):
    url: Url
    size: Count  # N, of an N x N switch
    ports: Annotated[dict[str, Ports], Field(min_length=2)]  # by rack

    @model_validator(mode="after")
    def _ports_exist_and_differ(self) -> "PolatisSwitch":
        owners: dict[int, str] = {}
        for rack, ports in self.ports.items():
            for side, port, first in (("ingress", ports.ingress, 1), ("egress", ports.egress, self.size + 1)):
                if not first <= port < first + self.size:
                    raise InputError(f"rack {rack}: {side} port {port} is outside {first}..{first + self.size - 1}")
                if owners.setdefault(port, rack) != rack:
                    raise InputError(f"port {port} is given to both {owners[port]} and {rack}")
        return self


class PolatisConfig(Remote):
    type: Literal["polatis"]
    switches: tuple[PolatisSwitch, ...]
    username: str = "admin"
    password_env: Variable
    on_exit: Literal["hold", "clear"] = "hold"

    @model_validator(mode="after")
    def _parts_of_one_device_do_not_overlap(self) -> "PolatisConfig":
        used = [
            (s.url.rstrip("/"), port) for s in self.switches for p in s.ports.values() for port in (p.ingress, p.egress)
        ]
        if len(set(used)) < len(used):
            raise InputError(f"port {max(used, key=used.count)[1]} of one device is in two of the switches")
        return self


class PluginConfig(Section):
    """A backend from another package, which checks its own keys."""

    model_config = ConfigDict(extra="allow")
    type: str


def _kind(value: Any) -> str:
    name = value.get("type", "mock") if isinstance(value, dict) else getattr(value, "type", "mock")
    return name if name in ("mock", "http", "polatis") else "plugin"


BackendConfig = Annotated[
    Annotated[MockConfig, Tag("mock")]
    | Annotated[HttpConfig, Tag("http")]
    | Annotated[PolatisConfig, Tag("polatis")]
    | Annotated[PluginConfig, Tag("plugin")],
    Discriminator(_kind),
]


def without_secrets(written: dict[str, Any]) -> dict[str, Any]:
    """A backend's section as it may be saved. A plugin's keys could be anything, so they all go."""
    if _kind(written) == "plugin":
        return {"type": written["type"]}

    def cleaned(section: dict[str, Any]) -> dict[str, Any]:
        return {key: without_query(value) if key.endswith("url") else value for key, value in section.items()}

    return cleaned(written) | ({"switches": [*map(cleaned, written["switches"])]} if "switches" in written else {})
