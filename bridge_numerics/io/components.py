"""Complex, vector and nematic fields in a user's arrays, split into the problem's real components.

An array is named for one field, as psi and Lambda_Q are, or holds them all, as `state` does. Either
way its components may lie along any one axis, and a nematic may be a whole 2 × 2 tensor.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bridge_numerics.io.pool import COMPONENT, Pool
from bridge_numerics.io.shapes import Declared, Stored, is_real, rounding, unreadable
from bridge_numerics.io.vocabulary import (
    CONTROLS,
    COSTATES,
    NUMBERED,
    OF_A_CONTROL,
    OF_A_COSTATE,
    OTHER_CONTROLS,
    OTHER_STATES,
    REAL_AND_IMAGINARY,
    STATES,
    folded,
    leaf_of,
)
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.errors import InputError
from bridge_theory.models.field_types import FieldType

# A tensor is symmetric and traceless within this fraction of its size. Round-off in single
# precision may gather so much over many steps.
_NEMATIC = 1e-5
# The entries of a whole tensor in a plane: xx, xy, yx and yy.
_ENTRIES = 4


def split_complex(pool: Pool) -> None:
    """Make each complex array real, unless it stands for real values. This needs no grid."""
    for key in filter(None, (pool.key(TIME_NAMES), *pool.axis_keys())):
        if pool.left[key].values.dtype.kind == "c" and is_real(pool.left[key].values):
            pool.left[key] = pool.left[key].numbers(key)
    fields = [each for each in pool.all_fields if each.type is FieldType.COMPLEX]
    if not fields:
        return
    _join_parts(pool)
    named = {folded(x.format(each.name)): (x, each) for x in _patterns(pool) for each in fields}
    real = {folded(x.format(name)) for x in _patterns(pool) for name in pool.declared}
    real -= set(map(folded, pool.axes))  # SciPy calls its solution y, and that is no coordinate.
    for key, array in list(pool.left.items()):
        if array.values.dtype.kind != "c":
            continue
        stem, number = _stem_and_number(pool, leaf_of(key))
        if folded(stem) in named:
            pattern, field = named[folded(stem)]
            del pool.left[key]
            for part, values in zip(field.parts, _real_and_imaginary(array.values), strict=True):
                name = key.removesuffix(leaf_of(key)) + pattern.format(part) + number
                _add(pool, name, Stored(values, array.dims), key)
        elif folded(stem) not in real and set(fields) & set(pool.fields):
            pool.left[key] = _of_all_fields(pool, key, array)


def split_components(pool: Pool) -> None:
    """Give each component its own array or its own place, once the arrays lie on a grid."""
    if len(pool.fields) == 1 and pool.fields[0].type is not FieldType.SCALAR:
        _name_the_field(pool, pool.fields[0])
    for field in (each for each in pool.fields if each.type is not FieldType.SCALAR):
        for pattern in _patterns(pool):
            split_field(pool, field, pattern)
    if any(each.type is FieldType.NEMATIC for each in pool.fields):
        controls = () if pool.inputs else (*CONTROLS, *OTHER_CONTROLS)
        usual = set(map(folded, (*STATES, *OTHER_STATES, *controls, *COSTATES)))
        for key, array in pool.left.items():
            has_room = array.values.ndim > len(pool.axes) + 1 and array.values.dtype.kind in "iuf"
            if has_room and folded(leaf_of(key)) in usual:
                pool.left[key] = _of_all_fields(pool, key, array)


def split_field(pool: Pool, field: Declared, pattern: str = "{}") -> None:
    """The array that `pattern` names for a typed `field` becomes one array for each component."""
    _split_named(pool, field, pattern)
    if field.type is FieldType.NEMATIC:
        _drop_dependent_entries(pool, field, pattern)


def suffixes(pool: Pool) -> list[str]:
    """The labels that an axis of components may have, such as re, x and xy."""
    typed = [each for each in pool.all_fields if each.type is not FieldType.SCALAR]
    found = [part.removeprefix(f"{each.name}_") for each in typed for part in each.parts]
    if any(each.type is FieldType.COMPLEX for each in typed):
        found += [word for pair in REAL_AND_IMAGINARY for word in pair]
    return [*found, *(pool.axes if typed else ())]


def entry_names(name: str, axes: Sequence[str]) -> list[str]:
    """The entries of the whole tensor `name`, row by row."""
    return [f"{name}_{row}{column}" for row in axes for column in axes]


def _patterns(pool: Pool) -> Iterator[str]:
    """How a field's name appears in those of its state, its controls and its costate."""
    yield from ("{}", *OF_A_CONTROL, *OF_A_COSTATE)
    yield from (f"u_{axis}_{{}}" for axis in pool.axes)


def _stem_and_number(pool: Pool, leaf: str) -> tuple[str, str]:
    """A wide table numbers the columns of one array. A declared name may end in a digit too."""
    match = NUMBERED.fullmatch(leaf)
    if match is None or any(leaf.endswith(name) for name in pool.declared):
        return leaf, ""
    return match[1], f"_{match[2]}"


def _add(pool: Pool, name: str, part: Stored, source: str) -> None:
    if name in pool.left and not np.array_equal(pool.left[name].values, part.values):
        raise InputError(f"holds both {source} and {name}, and they differ. Use --ignore for one.")
    pool.left[name] = part


def _real_and_imaginary(values: np.ndarray) -> list[np.ndarray]:
    """A row of padding is NaN in both."""
    return [values.real, np.where(np.isnan(values), np.nan, values.imag)]


def _join_parts(pool: Pool) -> None:
    """Two arrays with names such as psi_real and psi_imag, or re_S and im_S, become one."""
    leaves = {leaf_of(key).lower(): key for key in pool.left}
    for first, second in REAL_AND_IMAGINARY:
        for leaf, key in leaves.items():
            if key not in pool.left or key.endswith(tuple(pool.unknowns)) or key in pool.declared:
                continue
            for form in (rf"(.*)_{first}", rf"{first}_(.*)", rf"(){first}", rf"(.+){first}"):
                if not (match := re.fullmatch(form, leaf)):
                    continue
                at = 0 if form.startswith(first) else len(leaf) - len(first)
                other = leaves.get(leaf[:at] + second + leaf[at + len(first) :])
                if other in pool.left and _are_alike(pool.left[key], pool.left[other]):
                    real, imaginary = pool.left.pop(key), pool.left.pop(other)
                    name = leaf_of(key)[slice(*match.span(1))] or STATES[0]
                    _add(pool, name, Stored(real.values + 1j * imaginary.values, real.dims), key)
                    break


def _are_alike(*parts: Stored) -> bool:
    plain = all(x.values.dtype.kind in "iuf" and not x.fault and not x.origin for x in parts)
    return plain and len({(x.values.shape, x.dims) for x in parts}) == 1


def _name_the_field(pool: Pool, field: Declared) -> None:
    """If there is one field, state_x or S_xy means a component of that one."""
    parts = entry_names(field.name, pool.axes) if field.type is FieldType.NEMATIC else field.parts
    stems = dict.fromkeys((*STATES, "value", "values", "data"), "{}")
    stems |= {stem: f"{stem}_{{}}" for stem in ("S", "control", "costate", "Lambda")}
    for stem, pattern in stems.items():
        for part in parts:
            old = stem + part.removeprefix(field.name)
            if old in pool.left and old not in pool.declared:
                _add(pool, pattern.format(part), pool.left.pop(old), old)


def _split_named(pool: Pool, field: Declared, pattern: str) -> None:
    """Any real array that `pattern` names for `field` becomes one array for each part."""
    name, parts = pattern.format(field.name), [pattern.format(x) for x in field.parts]
    is_state = name == field.name and field in pool.fields
    if pool.key(parts) or (is_state and pool.key(STATES)):
        return
    if (array := pool.take(name, padded=not is_state)) is None:
        return
    if field.type is FieldType.NEMATIC:
        array = _entries_on_one_axis(pool, array)
        if not _axes_of(pool, array, len(parts)) and _axes_of(pool, array, _ENTRIES):
            parts = [pattern.format(x) for x in entry_names(field.name, pool.axes)]
    if len(parts) == 1:
        pool.left[parts[0]] = array
        return
    if field.type is FieldType.COMPLEX and _has_one_value_to_a_point(pool, array):
        pool.notes.append(f"{name} is real, so its imaginary part was taken to be zero.")
        pool.left |= {parts[0]: array, parts[1]: Stored(0 * array.values, array.dims)}
        return
    axis = _the_axis(pool, name, array, parts)
    dims = array.dims[:axis] + array.dims[axis + 1 :]
    for index, part in enumerate(parts):
        pool.left[part] = array.rearranged(partial(np.take, indices=index, axis=axis), dims)


def _has_one_value_to_a_point(pool: Pool, array: Stored) -> bool:
    shape = array.values.shape
    return 2 not in shape and any(array.values.size == n * _points(pool) for n in shape)


def _points(pool: Pool) -> int:
    """How many points the file's grid has, or the problem's if the file does not say."""
    assert pool.problem.domain is not None
    count = 1
    for key, cells in zip(pool.axis_keys(), pool.problem.domain.shape, strict=True):
        own = pool.left[key].values.squeeze().shape if key else ()
        count *= own[0] if len(own) == 1 else cells
    return count


def _axes_of(pool: Pool, array: Stored, count: int) -> list[int]:
    """The axes of this length that are not named as the time or as a coordinate."""
    dims = array.dims or ("",) * array.values.ndim
    free = (pool.dimension(dim) in ("", COMPONENT) for dim in dims)
    sides = enumerate(zip(array.values.shape, free, strict=True))
    return [axis for axis, (length, is_free) in sides if is_free and length == count]


def _the_axis(pool: Pool, name: str, array: Stored, parts: Sequence[str]) -> int:
    """The one axis that can run over the `parts`."""
    axes = _axes_of(pool, array, len(parts))
    if len(axes) != 1:
        raise InputError(
            f"{name} has shape {list(array.values.shape)}, in which "
            f"{'more than one axis could run' if axes else 'no axis runs'} over "
            f"{', '.join(parts)}. Save each of those under its own name."
        )
    return axes[0]


def _entries_on_one_axis(pool: Pool, array: Stored) -> Stored:
    """A tensor's rows and columns, if it has them, as one axis."""
    axes, shape = _axes_of(pool, array, 2), array.values.shape
    if len(axes) != 2 or axes[1] != axes[0] + 1:
        return array
    first, dims = axes[0], array.dims or ("",) * len(shape)
    shape = (*shape[:first], _ENTRIES, *shape[first + 2 :])
    return array.rearranged(lambda x: x.reshape(shape), dims[:first] + dims[first + 1 :])


def _drop_dependent_entries(pool: Pool, field: Declared, pattern: str) -> None:
    """The lower row of a nematic says nothing new, if it is right."""
    names = [pattern.format(x) for x in entry_names(field.name, pool.axes)]
    for kept, dependent, sign in ((names[1], names[2], 1), (names[0], names[3], -1)):
        if dependent in pool.declared or not pool.key([kept]) or not pool.key([dependent]):
            continue
        entries = [pool.left[key] for name in names if (key := pool.key([name]))]
        size = max(np.nanmax(np.abs(x.numbers(kept, padded=True).values)) for x in entries)
        own, other = pool.left[str(pool.key([kept]))], pool.left.pop(str(pool.key([dependent])))
        _require_nematic(pattern.format(field.name), own.values, other.values, sign, size)


def _require_nematic(
    name: str, kept: np.ndarray, other: np.ndarray, sign: int, size: float
) -> None:
    """`other` must be `sign` times `kept`: yx must be xy, and yy the opposite of xx."""
    gap = np.nanmax(np.abs(other - sign * kept)) if other.shape == kept.shape else np.inf
    if gap > _NEMATIC * size + 2 * rounding(np.nan_to_num(kept.real), fewest=3):
        raise InputError(
            f"{name} is a nematic, but is not {'symmetric' if sign > 0 else 'traceless'}: it is "
            f"off by {gap:.3g}, among values up to {size:.3g}. Save its symmetric, traceless part."
        )


def _of_all_fields(pool: Pool, key: str, array: Stored) -> Stored:
    """An array of every field, with one axis of real components. A fault waits until it is used."""
    is_complex = array.values.dtype.kind == "c"
    if len(pool.fields) == 1 and array.values.ndim == len(pool.axes) + 3 and not is_complex:
        array = _entries_on_one_axis(pool, array)
    plain = [1 if is_complex and x.type is FieldType.COMPLEX else len(x.parts) for x in pool.fields]
    tensors = zip(pool.fields, plain, strict=True)
    whole = [_ENTRIES if x.type is FieldType.NEMATIC else width for x, width in tensors]
    if is_complex:
        array = _with_an_axis(pool, array, sum(plain))
    # A side of a small grid may be as long as either count, so the usual place is tried first.
    short, long = (_axes_of(pool, array, sum(each)) for each in (plain, whole))
    widths = plain if short and (1 in short or 1 not in long) else whole
    if not is_complex and (widths is plain or not long):
        return array
    try:
        return _gathered(pool, key, array, widths)
    except InputError as error:
        return unreadable(str(error))


def _with_an_axis(pool: Pool, array: Stored, count: int) -> Stored:
    """An axis for `count` fields, if there is one field, or each row has them one after another."""
    values, dims = array.values, array.dims or ("",) * array.values.ndim
    if count == 1:
        kept = [axis for axis, length in enumerate(values.shape) if length != 1]
        names = [dims[axis] for axis in kept]
        names.insert(1, COMPONENT)
        return Stored(np.expand_dims(values.squeeze(), min(1, len(kept))), tuple(names))
    if values.ndim == 2 and count * _points(pool) in values.shape:
        rows = values if values.shape[1] == count * _points(pool) else values.T
        return Stored(rows.reshape(len(rows), count, -1))
    return array


def _gathered(pool: Pool, key: str, array: Stored, widths: Sequence[int]) -> Stored:
    """The components of an array that gives each field so many entries of one axis."""
    labels: list[str] = []
    for field, width in zip(pool.fields, widths, strict=True):
        names = entry_names(field.name, pool.axes) if width == _ENTRIES else field.parts
        labels += [field.name] if width == 1 else names
    axis, count = _the_axis(pool, key, array, labels), len(labels)
    entries, chosen = np.moveaxis(array.values, axis, 0), []
    for field, first, width in zip(pool.fields, np.cumsum([0, *widths]), widths, strict=False):
        own = entries[first : first + width]
        if width < len(field.parts):
            chosen += [first, count + first]
            continue
        if not is_real(own):
            raise InputError(
                f"{key} has an imaginary part in {field.name}, which is a real field. "
                f"Save {', '.join(labels)} in that order."
            )
        if width == _ENTRIES:
            for kept, other, sign in ((own[1], own[2], 1), (own[0], own[3], -1)):
                _require_nematic(f"{field.name} in {key}", kept, other, sign, np.nanmax(abs(own)))
        chosen += range(first, first + len(field.parts))
    if array.values.dtype.kind == "c":
        array = array._replace(values=np.concatenate(_real_and_imaginary(array.values), axis))
    dims = list(array.dims or ("",) * array.values.ndim)
    dims[axis] = COMPONENT
    return array.rearranged(partial(np.take, indices=chosen, axis=axis), tuple(dims))
