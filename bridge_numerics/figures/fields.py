"""A field as its type asks: values, amplitude and phase, arrows, or directors with their defects.

A field in three dimensions is cut midway along the last.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from bridge_numerics.figures.defects import defects
from bridge_numerics.figures.quantities import Quantity
from bridge_numerics.figures.scene import Scene, clip_last_frame, colour_key, range_of, widened
from bridge_numerics.figures.style import GREEN, RED, shown
from bridge_numerics.problem.domain import Domain
from bridge_theory.models.field_types import FieldType

# More arrows or directors than this along an axis cannot be told apart in one panel.
_MOST_GLYPHS = 12
# The length of the longest one, as a fraction of the distance between them.
_GLYPH_LENGTH = 0.85
# Under this fraction of the greatest amplitude, the phase is that of round-off, and is left blank.
_FAINTEST_PHASE = 1e-9
_PALE = LinearSegmentedColormap.from_list("pale", ["#EAF4FB", "#3FA7E3"])
_PHASE_TICKS = ((-np.pi, "−π"), (0.0, "0"), (np.pi, "π"))
_DEFECT_STYLE: dict[str, Any] = {"ls": "none", "ms": 4.5, "mec": "white", "mew": 0.6}
# A defect on the edge is shown whole, and the layout makes no room for it.
_UNCLIPPED: dict[str, Any] = {"clip_on": False, "in_layout": False}
_DEFECT_MARKS: dict[int, Any] = {1: {"marker": "o", "mfc": RED}, -1: {"marker": "^", "mfc": GREEN}}


@dataclass(frozen=True)
class Painter:
    """Makes scenes on a `domain` whose coordinates are called `places`.

    Each method takes `frames`, with time first, and a `target`, which may be None. The components
    of a field come before its grid. The zeros of a control are no defects, and need no marks.
    If it `clips`, a colour scale may leave out a few peaks or a control's final layer.
    """

    domain: Domain
    places: tuple[str, ...]
    is_control: bool
    clips: bool

    def scenes(self, field: Quantity, role: str) -> list[Scene]:
        """The scenes that show one field. Their names begin with its `role`, if it has one."""
        name, frames, target = shown(field.name), field.values, field.target
        if field.type is FieldType.COMPLEX:
            found = self.amplitude_and_phase(name, frames, target)
        elif field.type is FieldType.NEMATIC:
            found = [self.directors(name, frames, target)]
        elif frames.shape[1] > 1:
            found = [self.arrows(name, frames, target)]
        else:
            found = [self.values(name, frames[:, 0], None if target is None else target[0])]
        if self.is_control and self.clips and len(self.places) > 1 and found[0].key is not None:
            sizes = np.linalg.norm(self._cut(frames), axis=1).max(axis=(1, 2))
            clip_last_frame(found[0].key, sizes)
        named = [replace(scene, name=f"{role} {scene.name}".strip()) for scene in found]
        return [x if x.edges is None else replace(x, axes=(x.axes[0], x.name)) for x in named]

    def values(self, name: str, frames: np.ndarray, target: Any, from_zero: bool = False) -> Scene:
        """A real scalar. An amplitude is shown `from_zero`, or a uniform one shows its error."""
        frames, target = self._cut(frames), self._cut(target)
        low, high = range_of(frames, target)
        key = colour_key(frames, target, self.is_control, self.clips)
        if from_zero:
            low = 0.0
            key.set_clim(vmin=low)
        if len(self.places) > 1:
            return self._in_plane(name, frames, target, partial(self._image, key=key), key)

        def line(axes: Any, values: np.ndarray, **style: Any) -> None:
            axes.plot(self.domain.axes()[0], values, **style)
            axes.set(xlim=self.domain.bounds[0])
            axes.update_datalim([(self.domain.lower[0], y) for y in (low, high)])

        return self._on_line(name, frames, target, line, key)

    def amplitude_and_phase(self, name: str, frames: np.ndarray, target: Any) -> list[Scene]:
        """A complex field. In a plane, the phase has its defects marked."""
        frames, target = self._complex(frames), self._complex(target)
        sizes = np.abs(frames), None if target is None else np.abs(target)
        amplitude = self.values(f"|{name}|", *sizes, from_zero=True)
        frames, target, largest = self._cut(frames), self._cut(target), range_of(*sizes)[1]

        def phase(values: np.ndarray) -> np.ndarray:
            return np.where(np.abs(values) > _FAINTEST_PHASE * largest, np.angle(values), np.nan)

        def line(axes: Any, values: np.ndarray, **style: Any) -> None:
            x, angles = self.domain.axes()[0], phase(values)
            wraps = 1 + np.flatnonzero(np.abs(np.diff(angles)) > np.pi)
            axes.plot(np.insert(x, wraps, np.nan), np.insert(angles, wraps, np.nan), **style)
            axes.set(xlim=self.domain.bounds[0], ylim=widened(-np.pi, np.pi))
            axes.set_yticks(*zip(*_PHASE_TICKS, strict=True))

        name, key = f"arg {name}", ScalarMappable(Normalize(-np.pi, np.pi), "twilight")
        if len(self.places) == 1:
            scene = self._on_line(name, frames, target, line, key)
            return [amplitude, replace(scene, ticks=_PHASE_TICKS, shade=phase)]

        def image(axes: Any, values: np.ndarray) -> None:
            self._image(axes, phase(values), key)
            self._mark_defects(axes, values, largest)

        scene = self._in_plane(name, frames, target, image, key)
        return [amplitude, replace(scene, ticks=_PHASE_TICKS, marks=self._legend(scene, "1"))]

    def arrows(self, name: str, frames: np.ndarray, target: Any) -> Scene:
        """A vector's magnitude, under arrows for its components in the plane."""
        frames, target = self._cut(frames), self._cut(target)
        key = _magnitude_key(frames, target)

        def paint(axes: Any, vector: np.ndarray) -> None:
            self._image(axes, np.linalg.norm(vector, axis=0), key)
            self._glyphs(axes, vector[:2] / key.get_clim()[1], headwidth=4, width=0.009)

        return self._in_plane(f"|{name}|", frames, target, paint, key)

    def directors(self, name: str, frames: np.ndarray, target: Any) -> Scene:
        """A nematic's larger eigenvalue, under its director and the defects of charge ±½."""
        key = _magnitude_key(frames, target)
        frames, target = self._complex(frames), self._complex(target)

        def paint(axes: Any, order: np.ndarray) -> None:
            self._image(axes, np.abs(order), key)
            director = np.sqrt(order / key.get_clim()[1])
            headless = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "width": 0.009}
            self._glyphs(axes, np.stack([director.real, director.imag]), **headless)
            self._mark_defects(axes, order, key.get_clim()[1])

        scene = self._in_plane(f"larger eigenvalue of {name}", frames, target, paint, key)
        return replace(scene, marks=self._legend(scene, "½"))

    def _cut(self, values: Any) -> Any:
        middle = tuple(size // 2 for size in self.domain.shape[2:])
        return None if values is None else values[(..., *middle)]

    def _complex(self, pairs: Any) -> Any:
        """Two real components as one complex number."""
        if pairs is None:
            return None
        real, imaginary = np.moveaxis(pairs, -1 - len(self.places), 0)
        return real + 1j * imaginary

    def _on_line(self, name: str, frames: Any, target: Any, paint: Any, key: Any) -> Scene:
        edges = np.linspace(*self.domain.bounds[0], self.domain.shape[0] + 1)
        return Scene(name, frames, target, paint, (self.places[0], name), key, edges=edges)

    def _in_plane(self, name: str, frames: Any, target: Any, paint: Any, key: Any) -> Scene:
        name += "".join(f", midway in {place}" for place in self.places[2:])
        labels = (self.places[0], self.places[1])
        return Scene(name, frames, target, paint, labels, key, aspect=self._aspect)

    def _image(self, axes: Any, values: np.ndarray, key: ScalarMappable) -> None:
        """Colours are blended and not values, since the mean of the phases π and −π is not 0."""
        layout = {"origin": "lower", "extent": np.ravel(self.domain.bounds[:2]), "aspect": "auto"}
        axes.imshow(values.T, key.cmap, key.norm, interpolation_stage="rgba", **layout)

    @property
    def _aspect(self) -> float:
        return float(np.clip(self.domain.lengths[1] / self.domain.lengths[0], 0.25, 2))

    def _glyphs(self, axes: Any, vector: np.ndarray, **style: float) -> None:
        """Arrows for a `vector`, at their true angles on the page. Lengths are clipped at 1."""
        vector = vector / np.linalg.norm(vector, axis=0).clip(1)
        cells, sides = np.array(self.domain.shape[:2]), np.array([1, self._aspect])
        strides = np.ceil(cells / (_MOST_GLYPHS * sides / sides.max())).astype(int)
        kept = tuple(slice(stride // 2, None, stride) for stride in strides)
        x, y = np.meshgrid(*self.domain.axes()[:2], indexing="ij")
        length = _GLYPH_LENGTH * np.min(strides / cells * sides)  # As a fraction of the width.
        size = {"scale": 1 / length, "scale_units": "width", "minlength": 0}
        axes.quiver(x[kept], y[kept], *vector[:, *kept], pivot="middle", **size, **style)

    def _mark_defects(self, axes: Any, order: np.ndarray, amplitude: float) -> None:
        if self.is_control:
            return
        places, windings = defects(order, self.domain, amplitude)
        for winding, mark in _DEFECT_MARKS.items():
            own = places[windings == winding].T
            axes.plot(*own, scalex=False, scaley=False, **mark, **_DEFECT_STYLE, **_UNCLIPPED)

    def _legend(self, scene: Scene, charge: str) -> tuple[Line2D, ...]:
        """A handle for each sign of defect that the scene has at any time."""
        frames = [*scene.frames, *([] if scene.target is None else [scene.target])]
        amplitude = np.nanmax(np.abs(frames))
        seen = {int(x) for each in frames for x in defects(each, self.domain, amplitude).windings}
        return tuple(
            Line2D([], [], label=("+" if winding > 0 else "−") + charge, **mark, **_DEFECT_STYLE)
            for winding, mark in _DEFECT_MARKS.items()
            if winding in seen and not self.is_control
        )


def _magnitude_key(frames: np.ndarray, target: Any) -> ScalarMappable:
    """A pale scale from zero, against which black arrows stand out."""
    sizes = None if target is None else np.linalg.norm(target, axis=0)
    return ScalarMappable(Normalize(0, range_of(np.linalg.norm(frames, axis=1), sizes)[1]), _PALE)
