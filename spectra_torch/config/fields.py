"""The kinds of value in a config, and the base of its sections."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from spectra_torch import units
from spectra_torch.errors import InputError, suggest

# Significant digits to try for a readable quantity. Any number is safe, since a value that needs more is
# written in full; nine covers what people type.
_READABLE_DIGITS = 9


def _written(parse: Callable[[object], float], show: Callable[[float, int], str], unit: str) -> Any:
    """A serializer that writes a quantity like `10us` where that loses no digit, and otherwise in full in `unit`."""

    def write(value: float) -> str:
        text = show(value, _READABLE_DIGITS).replace(" ", "").replace("µ", "u")
        return text if parse(text) == value else f"{value!r}{unit}"

    return PlainSerializer(write)


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"expected a whole number, not {str(value).lower()}")
    return value


def _joined_if_list(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, list) else value


def _lowered_if_text(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


Seconds = Annotated[
    float, BeforeValidator(units.parse_seconds), _written(units.parse_seconds, units.format_seconds, "s")
]
Bandwidth = Annotated[
    float,
    BeforeValidator(units.parse_bandwidth_bps),
    _written(units.parse_bandwidth_bps, units.format_bandwidth, "bps"),
]
Size = Annotated[int, BeforeValidator(units.parse_bytes), _written(units.parse_bytes, units.format_bytes, "B")]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
HostList = Annotated[str, BeforeValidator(_joined_if_list)]
AnyCase = BeforeValidator(_lowered_if_text)
OrNone = BeforeValidator(lambda value: None if str(value).strip().lower() == "none" else value)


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
