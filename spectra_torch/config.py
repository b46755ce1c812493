"""What a config may say. Keys are as users write them; attributes carry their unit."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from spectra_torch import units
from spectra_torch.errors import InputError, suggest
from spectra_torch.hostlists import racks_by_host
from spectra_torch.scheduling.methods import Method


def _written(parse: Callable[[object], float], show: Callable[[float, int], str], unit: str) -> Any:
    """Writes a quantity readably where that loses no digit."""

    def write(value: float) -> str:
        text = show(value, 9).replace(" ", "").replace("µ", "u")
        return text if parse(text) == value else f"{value!r}{unit}"

    return PlainSerializer(write)


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"expected a whole number, not {str(value).lower()}")
    return value


Seconds = Annotated[
    float, BeforeValidator(units.parse_seconds), _written(units.parse_seconds, units.format_seconds, "s")
]
Bandwidth = Annotated[
    float,
    BeforeValidator(units.parse_bandwidth_bps),
    _written(units.parse_bandwidth_bps, units.format_bandwidth, "bps"),
]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
HostList = Annotated[str, BeforeValidator(lambda v: ",".join(map(str, v)) if isinstance(v, list) else v)]
_any_case = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if value is None:
            return {}
        if isinstance(value, dict) and cls.model_config["extra"] == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in value:
                if key not in known:
                    raise InputError(f"unknown key {key!r}: {suggest(str(key), known)}")
        return value


class MockBackend(Section):
    type: Literal["mock"] = "mock"


class Fabric(Section):
    switches: Annotated[Count, Field(le=1024)] = 4
    port_bandwidth_bps: Bandwidth = Field(default=400e9, alias="port_bandwidth")
    reconfiguration_delay_s: Seconds = Field(default=10e-6, alias="reconfiguration_delay")
    fallback_bandwidth_bps: Bandwidth | None = Field(default=None, alias="fallback_bandwidth")
    backend: MockBackend = MockBackend()

    def describe(self) -> str:
        text = (
            f"{units.counted(self.switches, 'switch')} at {units.format_bandwidth(self.port_bandwidth_bps)}, "
            f"{units.format_seconds(self.reconfiguration_delay_s)} to reconfigure"
        )
        if self.fallback_bandwidth_bps:
            text += f", {units.format_bandwidth(self.fallback_bandwidth_bps)} packet fallback"
        return text


class Topology(Section):
    """At most one of these."""

    ranks_per_rack: Count | None = None
    hosts_per_rack: Count | None = None
    racks: dict[str, HostList] | None = None
    slurm_conf: str | None = None  # read into `racks` as the config is loaded
    slurm_addr: bool | None = None
    rack_env: str | None = None

    @model_validator(mode="after")
    def _one_description(self) -> "Topology":
        given = [name for name, value in self if value]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each describe the racks: keep one")
        if self.racks:
            racks_by_host(self.racks)
        return self


class Capture(Section):
    optimizer_steps_per_iteration: Count | None = None
    wire_model: Annotated[Literal["auto", "nccl-ring", "nccl-tree", "gloo", "direct"], _any_case] = "auto"


class Planner(Section):
    method: Annotated[Method, _any_case] = "auto"
    window: Annotated[Literal["iteration", "collective"], _any_case] = "iteration"
    lead: Annotated[Count, Field(le=16)] = 2
    deadline_s: Annotated[Seconds, Field(le=60)] = Field(default=0.1, alias="deadline")
    predictor: str | None = None


class Config(Section):
    fabric: Fabric = Fabric()
    topology: Topology = Topology()
    capture: Capture = Capture()
    planner: Planner = Planner()

    def as_written(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)
