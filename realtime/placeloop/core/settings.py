"""The base of every table in a config, and the value types that tables share."""

import difflib
import re
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator


def suggest(word: object, known: Iterable[str]) -> str:
    """The remedy for an unknown word: the nearest known one, or else all of them."""
    known = sorted(known)
    text = str(word).lower()
    nearest = difflib.get_close_matches(text, known, n=1) or [
        name for name in known if name.startswith(f"{text}_")
    ]
    if nearest:
        return f'did you mean "{nearest[0]}"?'
    return f"use one of: {', '.join(known)}" if known else "none is defined; add one"


class Section(BaseModel):
    """A table whose keys are all known and whose numbers are all finite."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key in table:
                if key not in cls.model_fields:
                    raise ValueError(f'unknown key "{key}"; {suggest(key, cls.model_fields)}')
        return table


class WithDependentDefaults(Section):
    """A table where some defaults follow other keys. They do not count as having been stated."""

    @classmethod
    def dependent_defaults(cls, table: dict[str, Any]) -> dict[str, Any]:
        raise NotImplementedError

    @model_validator(mode="wrap")
    @classmethod
    def _fill_defaults(cls, table: Any, validate: Any) -> Any:
        if not isinstance(table, dict):
            return validate(table)
        section = validate({**cls.dependent_defaults(table), **table})
        section.model_fields_set.intersection_update(table)
        return section


def split_address(address: str) -> tuple[str, int]:
    """The host and port of scheme://host:port."""
    host, port = address.partition("://")[2].rsplit(":", 1)
    return host, int(port)


def is_loopback(address: str) -> bool:
    return bool(re.fullmatch(r"localhost|127(\.[0-9]{1,3}){3}", split_address(address)[0]))


def check_address(address: str, scheme: str) -> str:
    match = re.fullmatch(rf"{scheme}://[\w.*-]+:([0-9]{{1,5}})", address, re.ASCII)
    if not match or not 0 < int(match[1]) < 65536:
        raise ValueError(f'"{address}" is not an address; write it like {scheme}://127.0.0.1:5556')
    return address


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise ValueError(f'"{name}" cannot be a name; use up to 64 letters, digits, "-" and "_"')
    return name


TcpAddress = Annotated[str, AfterValidator(lambda address: check_address(address, "tcp"))]
UdpAddress = Annotated[str, AfterValidator(lambda address: check_address(address, "udp"))]
HttpAddress = Annotated[str, AfterValidator(lambda address: check_address(address, "http"))]
FileName = Annotated[str, AfterValidator(_check_name)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Channel = Annotated[int, Field(ge=0)]
Point = Annotated[tuple[float, ...], Field(min_length=1, max_length=2)]
