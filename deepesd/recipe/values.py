"""The kinds of value that a recipe holds."""

import json
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator, ValidationInfo

from deepesd.days import Period, parse_periods
from deepesd.errors import InputError
from deepesd.publish.names import checked_id
from deepesd.recipe.yamltext import Typed
from deepesd.variables import lookup


def checked(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let pydantic add the key's name to our own errors."""

    def check(value: Any) -> Any:
        try:
            return function(value)
        except InputError as error:
            raise ValueError(str(error)) from error

    return check


def folder_for(value: Any, info: ValidationInfo) -> Path:
    """Where a path counts from: the recipe's folder, or the current one if it was typed on the command line."""
    return Path.cwd() if isinstance(value, Typed) or not info.context else info.context["folder"]


def location(value: Any, info: ValidationInfo) -> str:
    if not isinstance(value, str | Path) or not str(value):
        raise ValueError("a path is expected")
    if "://" in str(value) and not str(value).startswith("file://"):
        return str(value)
    return os.path.normpath(folder_for(value, info) / Path(str(value).removeprefix("file://")).expanduser())


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _period(value: Any) -> Period:
    if isinstance(value, list | tuple) and len(value) == 2:
        value = f"{value[0]}/{value[1]}"
    return value if isinstance(value, Period) else Period.parse(str(value))


def _periods(value: Any) -> Period:
    """`[1979, 2005]` is one period, as it is everywhere. `[1961/1980, 2080/2099]` is two."""
    if isinstance(value, Period):
        return value
    if not isinstance(value, list | tuple):
        return parse_periods(str(value))
    if len(value) == 2 and not any(isinstance(item, list | tuple) or "/" in str(item) for item in value):
        return _period(value)
    return parse_periods(", ".join(str(_period(item)) for item in value))


def _folds(value: Any) -> int | tuple[Period, ...]:
    if isinstance(value, list | tuple) and value:
        return parse_periods(", ".join(str(_period(item)) for item in value)).parts
    if not re.fullmatch(r"\d+", str(value)) or not 2 <= int(value) <= 50:
        raise ValueError(f"{value!r} is neither a number from 2 to 50 nor a list of periods")
    return int(value)


def distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if repeated := [value for value in values if values.count(value) > 1]:
        raise ValueError(f"{repeated[0]} is listed twice")
    return values


def typed(value: Any) -> Any:
    """The options of dask and fsspec have no schema here, so read them as JSON would."""
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    if isinstance(value, str) and re.fullmatch(r"(?i)true|false|-?(0|[1-9]\d*)(\.\d+)?", value):
        return json.loads(value.lower())
    return str(value) if isinstance(value, str) else value


def _name(text: str) -> str:
    # An accent may be a character of its own, as in names that come from macOS.
    without_accents = "".join(letter for letter in text if not unicodedata.category(letter).startswith("M"))
    if len(text) > 100 or not re.fullmatch(r"\w[\w+. -]*", without_accents):
        raise ValueError(
            f"{text!r} becomes a file name, so it must start with a letter, a digit or _, "
            "and may go on with up to 99 of those, spaces and + . -"
        )
    return text


Location = Annotated[str, BeforeValidator(location)]
Folder = Annotated[Path, BeforeValidator(location)]
Span = Annotated[Period, PlainValidator(checked(_period)), PlainSerializer(str)]
Spans = Annotated[Period, PlainValidator(checked(_periods)), PlainSerializer(str)]
Folds = Annotated[int | tuple[Period, ...], PlainValidator(checked(_folds))]
Channel = Annotated[str, AfterValidator(checked(lambda name: lookup(name).name))]
Id = Annotated[str, AfterValidator(checked(checked_id))]
StorageOptions = Annotated[dict[str, Any], BeforeValidator(typed)]
Name = Annotated[str, AfterValidator(_name)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-360, le=360)]
Query = dict[str, Annotated[tuple[str, ...], BeforeValidator(listed)]]
Queries = Annotated[tuple[Query, ...], BeforeValidator(listed)]
