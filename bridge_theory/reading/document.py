"""Find, decode and parse a problem file."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bridge_theory.errors import InputError, suggestion
from bridge_theory.reading.constants import Constants
from bridge_theory.reading.guessed_keys import refuse_guessed_keys
from bridge_theory.reading.table import Table
from bridge_theory.reading.text import decode, spelled
from bridge_theory.reading.writing import written

FORMAT_VERSION = 1
MAX_FILE_BYTES = 16 * 2**20
BUILT_IN_FOLDER = Path(__file__).parents[1] / "problems"
BUILT_IN = ("allen-cahn", "cahn-hilliard", "droplets", "reaction-diffusion", "cell-fate")
# The same five systems as PDEs on a grid.
BUILT_IN_PDES = tuple(f"pde-{name}" for name in BUILT_IN)

# The keys of every table whose keys do not depend on the model.
KEYS = {
    "domain": ("coordinates", "bounds", "shape", "boundary", "geometry", "advection"),
    "control": (
        *("horizon", "steps", "gamma_u", "gamma_v", "noise", "reaction_noise"),
        *("terminal_weight", "terminal_cost", "running_cost", "tolerance"),
        *("weight_floor", "flux_averaging"),
    ),
    "states": ("initial", "target", "guess"),
    "particles": ("count", "width", "scale", "background", "closure"),
    "apic": ("paths", "guide", "plant_noise", "devices"),
}

_TABLES = (
    *("model", "parameters", "definitions", "inputs", "auxiliary", "walls", "constraints"),
    *KEYS,
)

# Zip (.npz, .xlsx), .npy, HDF5, NetCDF, MATLAB, gzip and PNG.
_BINARY_MARKS = (
    *(b"PK\3\4", b"\x93NUMPY", b"\x89HDF", b"CDF\1", b"CDF\2"),
    *(b"MATLAB ", b"\x1f\x8b", b"\x89PNG"),
)
_DATA_SUFFIXES = (".csv", ".tsv", ".dat", ".json", ".mat", ".npz", ".npy", ".h5", ".nc")
_STRING_OR_COMMENT = re.compile(
    r'("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*)'
)


@dataclass(frozen=True)
class Document:
    """A parsed problem file, and the folder against which its file names are resolved.

    `arrays` were given in Python. A `file` key names each as it would name a file.
    """

    root: Table
    folder: Path
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "root", replace(self.root, constants=Constants(self.root)))

    def files(self) -> list[Path]:
        """The arrays and images that the states, the guess and the parameters name."""
        tables = [self.root.values.get(name) for name in ("states", "parameters")]
        return [self.folder / name for name in _file_names(tables) if name not in self.arrays]

    def overridden(self, overrides: Mapping[str, Any]) -> "Document":
        """A copy with dotted keys set, such as {"control.horizon": 2.0}. None removes a key."""
        values, lines = _copied(self.root.values), self.root.text.split("\n")
        for dotted, value in overrides.items():
            *tables, key = dotted.split(".")
            target = values
            for name in tables:
                target = target.setdefault(name, {})
                if not isinstance(target, dict):
                    raise self.root.error(dotted, f"'{name}' is no table. Set it as a whole.")
            if tables == ["parameters"]:
                key = next((name for name in target if spelled(name) == spelled(key)), key)
            if line := self.root.line((*tables, key)):
                lines[line - 1] = ""  # An error in the new value is not this line's.
            if value is not None:
                target[key] = _copied(value)
            elif target.pop(key, None) is None:
                self._refuse_misspelling(tables, key, target)
        values = written(values, arrays := dict(self.arrays))
        self._refuse_unused_parameters(values)
        root = Table(values, self.root.source, (), "\n".join(lines))
        return _validated(
            root, self.folder, {x: arrays[x] for x in _file_names(values) if x in arrays}
        )

    def _refuse_unused_parameters(self, values: Mapping[str, Any]) -> None:
        """A new parameter that no expression names is most likely a misspelt one."""
        old, new = self.root.table("parameters").values, values.get("parameters")
        if not isinstance(new, dict):
            return
        for name in new:
            if name not in old and not _mentions(values, name):
                hint = suggestion(name, old)
                raise self.root.error(f"parameters.{name}", f"nothing uses it. {hint}")

    def _refuse_misspelling(self, tables: list[str], key: str, present: Mapping[str, Any]) -> None:
        """Removing a key that is absent does nothing, unless the name looks misspelt."""
        known = KEYS.get(".".join(tables))
        misspelt = (
            key not in known if known else difflib.get_close_matches(key, present, cutoff=0.85)
        )
        if not tables and key not in _TABLES:
            _refuse_misplaced_keys(replace(self.root, values={**self.root.values, key: ""}))
        if misspelt:
            hint = suggestion(key, known or present)
            raise self.root.error(".".join([*tables, key]), f"unknown key. {hint}")


def read_document(problem: str | PathLike[str] | Mapping[str, Any]) -> Document:
    """Read a TOML file, a built-in problem by its name, or a mapping with a file's tables."""
    if isinstance(problem, Mapping):
        arrays: dict[str, np.ndarray] = {}
        return _validated(Table(written(problem, arrays), "problem"), Path.cwd(), arrays)
    if not isinstance(problem, str | PathLike):
        raise InputError(
            f"problem: cannot read a {type(problem).__name__}. Give a file's path, a built-in's "
            "name, a dictionary of tables, or a model such as LandscapeModel."
        )
    path = Path(problem)
    if str(problem) in (*BUILT_IN, *BUILT_IN_PDES) and not path.is_file():
        path = BUILT_IN_FOLDER / f"{problem}.toml"
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        nearby = [str(other) for other in path.parent.glob("*.toml")]
        hint = suggestion(str(problem), [*BUILT_IN, *BUILT_IN_PDES, *nearby])
        raise InputError(f"{problem}: cannot read the problem: {error.strerror}. {hint}") from None
    if data.startswith(_BINARY_MARKS):
        raise _not_a_problem(problem)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"{problem}: over {MAX_FILE_BYTES // 2**20} MB. "
            'Keep large patterns in their own files, with { file = "..." }.'
        )
    text = decode(data)
    try:
        values = parse_toml(text, str(problem))
    except InputError:
        if path.suffix.lower() in _DATA_SUFFIXES:
            raise _not_a_problem(problem) from None
        raise
    return _validated(Table(values, str(problem), (), text), path.resolve().parent, {})


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """TOML, also allowing bare Greek keys, no-break spaces and the Unicode minus in numbers."""
    parts = _STRING_OR_COMMENT.split(text)
    for index in range(0, len(parts), 2):
        plain = re.sub("[−–]", "-", parts[index]).replace("\xa0", " ")
        parts[index] = re.sub(
            r"\b\w+(?=[ \t]*=)", lambda key: key[0] if key[0].isascii() else f'"{key[0]}"', plain
        )
    try:
        return tomllib.loads("".join(parts))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}: not valid TOML: {error}. Put text and expressions in straight quotes, "
            "write numbers as 0.5 or 1e-3, and give each key once."
        ) from None


def _not_a_problem(name: object) -> InputError:
    return InputError(
        f"{name}: holds data, and is not a problem file. The TOML file comes first, as in: "
        f"hbridge verify problem.toml {name}"
    )


def _refuse_misplaced_keys(root: Table) -> None:
    """A key that is unknown where it stands, but known in another table, is pointed there."""
    homes = {name: KEYS.get(name) or root.table(name).values for name in _TABLES}
    for table, allowed in [
        (root, ("format", *homes)),
        *((root.table(name), keys) for name, keys in KEYS.items()),
    ]:
        for key in table.values:
            found = [name for name in homes if spelled(key) in map(spelled, homes[name])]
            if key not in allowed and found:
                raise table.error(
                    key,
                    f"unknown key here. Did you mean '{found[0]}.{key}'? "
                    f"In a file it stands under [{found[0]}].",
                )
        table.only(*allowed)


def _mentions(values: Mapping[str, Any], parameter: str) -> bool:
    others = spelled(repr([table for name, table in values.items() if name != "parameters"]))
    return bool(re.search(rf"(?:\b|\\[nt]){re.escape(spelled(parameter))}(?:\b|_\d)", others))


def _copied(value: Any) -> Any:
    """Nested tables as new dictionaries, so that a later override leaves the caller's alone."""
    return {k: _copied(v) for k, v in value.items()} if isinstance(value, Mapping) else value


def _file_names(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        own = [value["file"]] if isinstance(value.get("file"), str) else []
        return own + _file_names(list(value.values()))
    return (
        [name for entry in value for name in _file_names(entry)] if isinstance(value, list) else []
    )


def _validated(root: Table, folder: Path, arrays: Mapping[str, np.ndarray]) -> Document:
    version = root.as_count("format", root.values.get("format", 1), 1, 10**6)
    if version > FORMAT_VERSION:
        raise root.error("format", f"version {version} is newer than this program. Upgrade it.")
    refuse_guessed_keys(root)
    _refuse_misplaced_keys(root)
    return Document(root, folder, arrays)
