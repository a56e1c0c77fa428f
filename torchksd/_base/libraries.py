"""Finding what we know of another library's class, without importing that library."""

from typing import Any


def ask_libraries(table: dict[str, Any], value: Any) -> Any:
    """What the first library in the value's ancestry that knows its class says of it."""
    for cls in type(value).__mro__:
        find = table.get(cls.__module__.partition(".")[0])
        found = None if find is None else find(cls.__name__, value)
        if found is not None:
            return found
    return None
