"""The choice between a paper's own field and the MRA."""

from collections.abc import Mapping
from typing import Any

from swath.data.names import list_names


def check_field(field: str, arguments: Mapping[str, Mapping[str, Any]]) -> str:
    """Refuse an unknown field, and any argument that serves only another one.

    `arguments` has each field's own arguments by name, with None for one that was left out.
    """
    if not isinstance(field, str) or field not in arguments:
        raise ValueError(f"field must be {' or '.join(map(repr, arguments))}, not {field!r}.")
    for other, own in arguments.items():
        given = [name for name, value in own.items() if value is not None]
        if other != field and given:
            raise ValueError(
                f"field={field!r} does not take {list_names(given)}. Leave that out, or use "
                f"field={other!r}."
            )
    return field


def unless_default(value: Any, default: Any) -> Any:
    """None in place of an argument's default, for `check_field`."""
    return None if type(value) is type(default) and value == default else value
