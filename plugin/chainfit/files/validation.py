"""Checks a parsed document against its class, and words each fault for the user."""

from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from chainfit.files.parsing import Faults, Parsed
from chainfit.model.document import Document, Location
from chainfit.model.wording import suggest

D = TypeVar("D", bound=Document)

_EXPECTED = {
    "model_type": "a mapping of fields",
    "dict_type": "a mapping, as in {key: value}",
    "tuple_type": "a list, as in [a, b]",
    "list_type": "a list, as in [a, b]",
    "string_type": "text",
    "int_type": "a whole number, such as 2",
    "int_parsing": "a whole number, such as 2",
    "int_from_float": "a whole number, such as 2",
    "float_type": "a number, such as 0.8",
    "float_parsing": "a number, such as 0.8",
    "finite_number": "a finite number, such as 0.8",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
}
_BOUNDS = {
    "greater_than_equal": "must be at least {ge}",
    "greater_than": "must be above {gt}",
    "less_than_equal": "must be at most {le}, the limit",
    "less_than": "must be below {lt}, the limit",
    "too_long": "has more entries than the limit of {max_length}",
    "too_short": "needs at least {min_length} entry",
}


def _classes_in(annotation: Any) -> Iterator[type[Document]]:
    if isinstance(annotation, type) and issubclass(annotation, Document):
        yield annotation
    for argument in get_args(annotation):
        yield from _classes_in(argument)


def _fields_at(kind: type[Document], location: Location) -> dict[str, Any]:
    """The fields, as users spell them, of the class that stands at `location`."""
    fields = {field.alias or name: field for name, field in kind.model_fields.items()}
    names = [step for step in location if isinstance(step, str)]
    if not names:
        return fields
    inner = next(_classes_in(fields[names[0]].annotation), None) if names[0] in fields else None
    return _fields_at(inner, tuple(names[1:])) if inner else {}


def _explain(kind: type[Document], error: ErrorDetails) -> str:
    category = error["type"]
    context = error.get("ctx", {})
    given = error["input"]
    if category == "extra_forbidden":
        return (
            f"unknown field; {suggest(str(error['loc'][-1]), _fields_at(kind, error['loc'][:-1]))}"
        )
    if category == "missing":
        return "is required; add it"
    if given is None:
        return "is empty; give it a value"
    if category == "value_error":
        return str(context["error"])
    if category == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return (
            f"{str(given)[:80]!r} is not known here; {suggest(str(given), filter(None, choices))}"
        )
    if category in _EXPECTED:
        shown = "" if isinstance(given, dict | list) else f", not {str(given)[:80]!r}"
        return f"expected {_EXPECTED[category]}{shown}"
    return _BOUNDS[category].format(**context) if category in _BOUNDS else error["msg"]


def _follows_from_others(error: ErrorDetails) -> bool:
    """pydantic also calls a list too short when all of its entries are faulty."""
    return error["type"] == "too_short" and len(error["input"]) >= error["ctx"]["min_length"]


def _forget_if_optional(kind: type[Document], data: Any, location: Location) -> None:
    """`labels:` with nothing after it means the same as no `labels`."""
    field = _fields_at(kind, location[:-1]).get(str(location[-1])) if location else None
    if field is not None and not field.is_required():
        for step in location[:-1]:
            data = data if isinstance(step, int) and isinstance(data, dict) else data[step]
        data.pop(location[-1], None)


def _validate(kind: type[D], data: Any) -> D | list[ErrorDetails]:
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        return error.errors(include_url=False)


def validate(kind: type[D], document: Parsed, faults: Faults) -> D | None:
    """The document as an instance of `kind`, or None after adding what is wrong to `faults`."""
    result = _validate(kind, document.data)
    if isinstance(result, list) and (empty := [e for e in result if e["input"] is None]):
        for error in empty:
            _forget_if_optional(kind, document.data, error["loc"])
        result = _validate(kind, document.data)
    found = list(kind.cross_check(document.data)) if isinstance(document.data, dict) else []
    if isinstance(result, list):
        shown = (error for error in result[:1000] if not _follows_from_others(error))
        found += [(error["loc"], _explain(kind, error)) for error in shown]
    for location, message in found:
        document.report(faults, location, message)
    return None if found or isinstance(result, list) else result
