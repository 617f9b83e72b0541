"""Which names the formulas under a key hold, directly or through definitions."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from bridge_theory.reading.expressions import words_in
from bridge_theory.reading.table import Table
from bridge_theory.reading.text import spelled

# The keys whose text is a file's name or a pattern's letters, and no formula.
_NOT_FORMULAS = ("file", "text", "array")


def texts(value: Any) -> Iterator[str]:
    """Each string in `value` that may be a formula."""
    if isinstance(value, Mapping):
        value = [entry for key, entry in value.items() if key not in _NOT_FORMULAS]
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for entry in value:
            yield from texts(entry)


def words(value: Any) -> set[str]:
    """The names that the formulas in `value` spell out."""
    return set().union(*map(words_in, texts(value)))


def names_under(root: Table, key: str) -> set[str]:
    """The names under a dotted key, with those in the definitions that it uses."""
    value: Any = root.values
    for name in key.split("."):
        value = value.get(name) if isinstance(value, Mapping) else None
    found = words(value)
    for name, definition in reversed(list(root.table("definitions").values.items())):
        if spelled(name) in found | {x.rpartition("_")[0] for x in found}:  # n_x holds n.
            found |= words(definition)
    return found


def parameters_in(root: Table, keys: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """The constants under each of the dotted `keys` that has any."""
    constants = root.scope().names.keys()
    found = {key: tuple(sorted(names_under(root, key) & constants)) for key in keys}
    return {key: names for key, names in found.items() if names}
