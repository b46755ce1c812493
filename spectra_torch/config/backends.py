"""The `fabric.backend` section of a config. Secrets are never in it: it names variables that hold them."""

from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from spectra_torch.config.sections import Count, Seconds, Section
from spectra_torch.errors import InputError

# Round figures, not tuned on hardware. Every later call of a backend waits behind a request, so the defaults
# ride out a brief fault but give up on a silent server within about 10 s, and the limits keep that wait bounded.
_DEFAULT_TIMEOUT_S = 2.0
_MAX_TIMEOUT_S = 60
_DEFAULT_RETRIES = 3
_MAX_RETRIES = 10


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


def _origin(url: str) -> tuple[str, str]:
    parts = urlsplit(url)
    return parts.scheme, parts.netloc


def without_query(url: str) -> str:
    """Returns the URL for messages and saved configs: without its query, which may hold a key, or its fragment."""
    return url.partition("?")[0].partition("#")[0]


Url = Annotated[str, AfterValidator(_checked_url)]
Variable = Annotated[str, Field(pattern=r"^[A-Za-z_]\w*$")]
Index = Annotated[int, Field(ge=0)]


class Outage(Section):
    switch: Index
    from_step: Index = 0
    until_step: Index | None = None  # the first step in which it works again

    def covers(self, step: int) -> bool:
        return self.from_step <= step and (self.until_step is None or step < self.until_step)


class MockConfig(Section):
    type: Literal["mock"] = "mock"
    outages: tuple[Outage, ...] | None = None

    def failed_in(self, step: int) -> dict[int, str]:
        outages = self.outages or ()
        return {outage.switch: "an outage that the config injects" for outage in outages if outage.covers(step)}


class Remote(Section):
    timeout_s: Annotated[Seconds, Field(gt=0, le=_MAX_TIMEOUT_S)] = Field(default=_DEFAULT_TIMEOUT_S, alias="timeout")
    retries: Annotated[int, Field(ge=0, le=_MAX_RETRIES)] = _DEFAULT_RETRIES
    ca_file: str | None = None


class HttpConfig(Remote):
    type: Literal["http"]
    url: Url
    start_url: Url | None = None
    phase_url: Url | None = None
    token_env: Variable | None = None

    @model_validator(mode="after")
    def _one_site(self) -> "HttpConfig":
        for key, other in (("start_url", self.start_url), ("phase_url", self.phase_url)):
            if other and _origin(other) != _origin(self.url):
                raise InputError(f"{key} must have the scheme, host and port of url, since the token goes to both")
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
                    raise InputError(f"port {port} is given to both {owners[port]} and {rack}: give each rack its own")
        return self


class PolatisConfig(Remote):
    type: Literal["polatis"]
    switches: tuple[PolatisSwitch, ...]
    username: str = "admin"
    password_env: Variable
    on_exit: Literal["hold", "clear"] = "hold"
    routes_url: Url | None = None
    routes_token_env: Variable | None = None

    @property
    def routes_site(self) -> HttpConfig | None:
        """Returns the site that installs routes in the racks. It gets the plans too, since switches cannot relay."""
        if self.routes_url is None:
            return None
        site = {"type": "http", "url": self.routes_url, "token_env": self.routes_token_env}
        return HttpConfig.model_validate(
            site | self.model_dump(mode="json", by_alias=True, include=set(Remote.model_fields))
        )

    @model_validator(mode="after")
    def _parts_of_one_device_do_not_overlap(self) -> "PolatisConfig":
        used: list[tuple[str, int]] = []
        for switch in self.switches:
            device = switch.url.rstrip("/")
            for ports in switch.ports.values():
                used += [(device, ports.ingress), (device, ports.egress)]
        if len(set(used)) < len(used):
            _device, port = max(used, key=used.count)
            raise InputError(f"port {port} of one device is in two of the switches: give each switch its own ports")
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
    """Returns a backend's section as it may be saved. A plugin's keys could be anything, so they all go."""
    if _kind(written) == "plugin":
        return {"type": written["type"]}

    def cleaned(section: dict[str, Any]) -> dict[str, Any]:
        return {key: without_query(value) if key.endswith("url") else value for key, value in section.items()}

    saved = cleaned(written)
    if "switches" in written:
        saved["switches"] = [cleaned(switch) for switch in written["switches"]]
    return saved
