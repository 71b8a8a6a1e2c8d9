"""Strict settings, with errors that name the key."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from torchmlip.errors import MLIPError, suggest


class Schema(BaseModel):
    """The string under a key is its entry in docs/configuration.md."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
    )

    @classmethod
    def key_names(cls) -> list[str]:
        """As users spell them. A field has an alias where its key is a word of Python's."""
        return [field.alias or name for name, field in cls.model_fields.items()]


S = TypeVar("S", bound=Schema)


def require_mapping(values: Any, section: str) -> Mapping[str, Any]:
    if not isinstance(values, Mapping):
        raise MLIPError(f"'{section}' must hold keys and values, not {values!r}.")
    return values


def with_lower_case_keys(values: Mapping[Any, Any]) -> dict[str, Any]:
    lowered = {str(key).lower(): value for key, value in values.items()}
    if len(lowered) < len(values):
        raise MLIPError(f"Two of the keys {', '.join(map(str, values))} are the same. Remove one.")
    return lowered


def choices_of(annotation: Any) -> Iterator[Any]:
    for argument in get_args(annotation):
        yield from [argument] if get_origin(annotation) is Literal else choices_of(argument)


def in_usual_case(schema: type[Schema], values: Mapping[str, Any]) -> dict[str, Any]:
    """Keys, and values that are one of a few choices, in the schema's letter case."""
    spelled = with_lower_case_keys(values)
    for name, field in schema.model_fields.items():
        if isinstance(value := spelled.get(key := field.alias or name), str):
            same = (x for x in choices_of(field.annotation) if str(x).lower() == value.lower())
            spelled[key] = next(same, value)
    return spelled


def parse(schema: type[S], values: Any, section: str) -> S:
    """Validate one section of a configuration."""
    values = in_usual_case(schema, require_mapping(values, section))
    for key in values:
        if key not in schema.key_names():
            hint = suggest(f"{section}.{key}", [f"{section}.{k}" for k in schema.key_names()])
            raise MLIPError(f"Unknown key '{section}.{key}'. {hint}")
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        message = first["msg"].removeprefix("Value error, ")
        if not first["loc"]:
            raise MLIPError(f"In '{section}': {message}.") from None
        key = f"{section}.{first['loc'][0]}"
        if first["type"] == "missing":
            raise MLIPError(f"'{key}' is required. Add it, for example as {key}=VALUE.") from None
        value = values[first["loc"][0]]
        raise MLIPError(f"'{key}' cannot be {value!r}. {message}.") from None
