"""The base of every class that users write as YAML, and the field types those classes share.

The reader hands over every scalar as text, so the field decides what `no` or `010` means.
"""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic.alias_generators import to_camel
from pydantic_core import InitErrorDetails, core_schema

from chainfit.model import quantity

API_VERSION = "chainfit.io/v1alpha1"
ApiVersion = Literal["chainfit.io/v1alpha1"]

Location = tuple[str | int, ...]
Fault = tuple[Location, str]


class Document(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        alias_generator=to_camel,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    @classmethod
    def cross_check(cls, raw: dict[str, Any]) -> Iterator[Fault]:
        """Faults between fields. It reads unvalidated data, so all faults show at once."""
        return iter(())

    def as_written(self) -> dict[str, Any]:
        """The shortest plain data that reads back as this document."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)


def _allow_metadata(schema: dict[str, Any]) -> None:
    schema["properties"]["metadata"] = {"type": "object"}


class Envelope(Document):
    model_config = ConfigDict(json_schema_extra=_allow_metadata)

    api_version: ApiVersion

    @model_validator(mode="before")
    @classmethod
    def _without_metadata(cls, raw: Any) -> Any:
        """A name or labels on the document, as is the habit, describe the file alone."""
        return {k: v for k, v in raw.items() if k != "metadata"} if isinstance(raw, dict) else raw


def raw_mapping(raw: Any, key: str) -> dict[str, Any]:
    value = raw.get(key) if isinstance(raw, dict) else None
    return value if isinstance(value, dict) else {}


def raw_list(raw: Any, key: str) -> list[Any]:
    value = raw.get(key) if isinstance(raw, dict) else None
    return value if isinstance(value, list) else []


def raw_entries(raw: Any, key: str) -> list[tuple[int, dict[str, Any]]]:
    return [(i, entry) for i, entry in enumerate(raw_list(raw, key)) if isinstance(entry, dict)]


def repeated_names(raw: Any, key: str, at: Location) -> Iterator[Fault]:
    seen: set[str] = set()
    for i, entry in raw_entries(raw, key):
        if "name" in entry:
            name = str(entry["name"])
            if name in seen:
                yield (*at, key, i, "name"), f"{name!r} is used twice; give each its own name"
            seen.add(name)


class Unquoted(str):
    """A YAML scalar written without quotes, which might be meant as a number or a boolean."""

    __slots__ = ()

    def guess(self) -> str | bool | int | float:
        if self.lower() in ("true", "false"):
            return self.lower() == "true"
        if re.fullmatch(r"0[0-7]{3}", self):  # a file mode, which kubectl too reads as octal
            return int(self, 8)
        if re.fullmatch(r"-?(0|[1-9][0-9]{0,18})", self):
            return int(self)
        return float(self) if re.fullmatch(r"-?[0-9]{1,18}\.[0-9]+", self) else str(self)


def plain_data(value: Any) -> Any:
    if isinstance(value, Unquoted):
        return value.guess()
    if isinstance(value, dict):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{value} is not a number that a manifest can hold")
    return value


def _scalar(value: Any) -> str:
    if isinstance(value, dict | list):
        raise ValueError("expected a single value here")
    return str(value)


def _quantity(parse: Callable[[str], int], write: Callable[[int], str]) -> GetPydanticSchema:
    return GetPydanticSchema(
        lambda _type, _handler: core_schema.no_info_plain_validator_function(
            lambda value: parse(_scalar(value)),
            serialization=core_schema.plain_serializer_function_ser_schema(write),
        ),
        lambda _schema, _handler: dict(QUANTITY_SCHEMA),
    )


def _parse_resources(raw: Any) -> dict[str, int]:
    if not isinstance(raw, dict):
        raise ValueError("expected amounts by resource, such as {memory: 512Mi}")
    amounts, errors = {}, []
    for resource, text in raw.items():
        try:
            if (name := _resource_name(resource)) in amounts:
                raise ValueError(
                    f"{quantity.EPHEMERAL_STORAGE} is another name for {quantity.DISK}; keep one"
                )
            amounts[name] = quantity.parse_amount(name, _scalar(text))
        except ValueError as error:
            errors.append(
                InitErrorDetails(
                    type="value_error", loc=(resource,), input=text, ctx={"error": error}
                )
            )
    if errors:
        raise ValidationError.from_exception_data("resources", errors)
    return amounts


_MISNAMED = {
    **dict.fromkeys(("cpu", "cpus", "vcpu", "vcpus", "cores"), quantity.CPU),
    **dict.fromkeys(("memory", "mem", "ram", "memroy", "memmory", "memry"), quantity.MEMORY),
}


def _resource_name(raw: Any) -> str:
    name = str(raw)
    # VCPU is the name of shared CPUs in a cloud that also has dedicated ones.
    if name != "VCPU" and (meant := _MISNAMED.get(name.lower(), name)) != name:
        raise ValueError(f"unknown resource {name!r}; did you mean {meant!r}?")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_./:-]{0,316}", name):
        raise ValueError("not a resource name; write it like memory or example.com/device")
    return quantity.DISK if name == quantity.EPHEMERAL_STORAGE else name


def write_resources(amounts: quantity.Resources) -> dict[str, str]:
    return {name: quantity.format_amount(name, value) for name, value in amounts.items()}


def matching(pattern: str, rule: str) -> AfterValidator:
    """A check on text that states its rule in words instead of as a pattern."""
    expression = re.compile(pattern)

    def check(text: str) -> str:
        if not expression.fullmatch(text):
            raise ValueError(f"{text[:80]!r} is not allowed; use {rule}")
        return text

    return AfterValidator(check)


def _above_zero(duration: int) -> int:
    if not duration:
        raise ValueError("must be above zero; write it like 30s")
    return duration


def _label_value(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else value


QUANTITY_SCHEMA = {"anyOf": [{"type": "number"}, {"type": "string"}]}

Cpu = Annotated[
    int,
    _quantity(
        partial(quantity.parse_amount, quantity.CPU), partial(quantity.format_amount, quantity.CPU)
    ),
]
Bytes = Annotated[
    int,
    _quantity(
        partial(quantity.parse_amount, quantity.MEMORY),
        partial(quantity.format_amount, quantity.MEMORY),
    ),
]
Bandwidth = Annotated[int, _quantity(quantity.parse_bandwidth, quantity.format_bandwidth)]
Duration = Annotated[int, _quantity(quantity.parse_duration, quantity.format_duration)]
Timeout = Annotated[Duration, AfterValidator(_above_zero)]
Amounts = Annotated[
    dict[str, int],
    PlainValidator(_parse_resources),
    PlainSerializer(write_resources),
    WithJsonSchema({"type": "object", "additionalProperties": QUANTITY_SCHEMA}),
]
Price = Annotated[float, Field(ge=0, le=1e12)]
Share = Annotated[float, Field(ge=0, le=1)]
Text = Annotated[str, BeforeValidator(_label_value)]
"""Text even where JSON gave a boolean or a number."""
Labels = dict[str, Text]
PlaceName = Annotated[
    str, matching(r"[^\x00-\x1f\x7f-\x9f]{1,255}", "1 to 255 printable characters")
]
Passthrough = Annotated[dict[str, Any], AfterValidator(plain_data)]
"""A mapping that only a platform understands."""
