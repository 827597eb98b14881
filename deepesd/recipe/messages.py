"""pydantic's findings as lines that name the key, the value and the way out."""

import difflib
import re
import typing
from typing import Any

from pydantic import BaseModel, ValidationError


def explain(error: ValidationError, schema: type[BaseModel]) -> list[str]:
    lines: dict[str, str] = {}
    findings = error.errors()
    for finding in sorted(findings, key=lambda finding: finding["type"] not in ("extra_forbidden", "value_error")):
        # Leave out the names that pydantic gives to the branches of a union.
        keys = [str(key) for key in finding["loc"] if not re.search(r"[\[*]", str(key))]
        if finding["type"] == "too_short" and len(findings) > 1:
            continue  # only because its items were refused
        if finding["type"] == "extra_forbidden":
            problem = f"unknown key; {_suggestion(keys[-1], _valid_keys(schema, keys[:-1]))}"
        elif finding["type"] == "missing":
            problem = "is missing"
        elif finding["type"] == "value_error":
            problem = finding["msg"].removeprefix("Value error, ")
        else:
            expected = re.sub(r"valid dictionary.*", "mapping of keys", finding["msg"].replace("tuple", "list"))
            problem = f"{expected.removeprefix('Input ').partition(', unable')[0]}, not {finding['input']!r:.80}"
        lines.setdefault(".".join(keys), problem)
    return [f"{key}: {problem}" if key else problem for key, problem in list(lines.items())[:8]]


def _suggestion(key: str, valid: list[str]) -> str:
    close = difflib.get_close_matches(key.lower(), valid, 1)
    return f"did you mean {close[0]}?" if close else f"valid are {', '.join(valid)}"


def _valid_keys(section: type[BaseModel], keys: list[str]) -> list[str]:
    for key in keys:  # those that are no fields are model names or positions in lists
        if key in section.model_fields:
            section = _section_in(section.model_fields[key].annotation) or section
    return list(section.model_fields)


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if not typing.get_origin(annotation):
        return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
