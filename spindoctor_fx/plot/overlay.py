"""Draw the outlines of a mesh over the image that it was made from."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, ignoring_warnings, legible
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.image.shape import ImageShape
from spindoctor_fx.geometry.image.spec import Image
from spindoctor_fx.geometry.mesh.sections import crossings, wall_triangles
from spindoctor_fx.plot.charts import File, saved
from spindoctor_fx.plot.colours import add_legend, entries, label_colours, varied_colours
from spindoctor_fx.plot.sections import FlatFigure, add_lines, chained, wall_path
from spindoctor_fx.plot.subject import Source, Subject, subject_of

_SPECK = (0.85, 0, 0.75)
_LEFT_OUT: dict[str, Any] = {"facecolor": "white", "edgecolor": "#909090", "hatch": "//////"}

_DETAIL = 100
"""An image over twice so many pixels long also gets a detail of that size, where steps show."""

_MOST_RINGS = 300
"""Beyond so many merged pixels in a view, rings around them would hide the image."""


def _image_of(subject: Subject) -> ImageShape:
    """Return the image of a case; for a result, read it again and check that it is the same."""
    if subject.keys["kind"] != "image":
        raise InputError("this geometry is not an image; plot its surfaces")
    if subject.deformed:
        raise InputError("a bent or twisted mesh does not lie on its image; plot its surfaces")
    if isinstance(subject.source, Case):
        shape = shape_of(subject.source.geometry)
        assert isinstance(shape, ImageShape)
        return shape
    shape = ImageShape(Image(**subject.keys))
    try:
        with ignoring_warnings():  # As in the run.
            same = shape.fingerprint() == subject.source.dataset.attrs.get("image")
    except InputError as error:
        raise InputError(f"the image of this run cannot be read: {error.problem}") from None
    if not same:
        raise InputError(f"{subject.keys['file']} has changed since the run; run the case again")
    return shape


class _Picture:
    """An image in the colours of its labels. Values that share a label differ in colour too."""

    def __init__(self, shape: ImageShape, scale: float) -> None:
        self.spacing, self.frame = scale * shape.spacing, scale * shape.frame()
        self._shape, self._chosen = shape, shape.chosen()
        self._colours, labels = label_colours(self._chosen.values()), shape.labels()
        self._rgba = np.zeros((len(labels) + 1, 4))  # By compartment number.
        numbers = np.array(list(self._chosen))
        colours = varied_colours(list(self._chosen.values()), shape.values[numbers - 1].tolist())
        self._rgba[numbers] = np.column_stack([colours, np.ones(len(numbers))])
        self.merged = shape.pixels != np.append(0, shape.values)[shape.regions]

    def draw(self, axes: Any, along: list[int], index: tuple[Any, ...] = ()) -> None:
        """Draw the image, or the slice that `index` takes, with these two axes of space."""
        merged, spacing = self.merged[index], self.spacing[along]
        rgba = (255 * self._rgba).astype(np.uint8)[self._shape.regions[index]]
        rgba[merged] = [*(255 * np.array(_SPECK)), 255]
        width, height = spacing * merged.shape
        if len(self._chosen) < len(self._shape.labels()):
            axes.add_artist(Rectangle((0, 0), width, height, linewidth=0, zorder=-1, **_LEFT_OUT))
        axes.imshow(rgba.swapaxes(0, 1), extent=(0, width, height, 0), interpolation="nearest")
        if len(places := (np.argwhere(merged) + 0.5) * spacing) <= _MOST_RINGS:
            axes.plot(
                *places.T, "o", color=_SPECK, fillstyle="none", mew=0.6, scalex=False, scaley=False
            )
        axes.set(xlabel=f"{'xyz'[along[0]]} (µm)", ylabel=f"{'xyz'[along[1]]} (µm)")

    def legend(self) -> list[tuple[str, Any]]:
        """Return the labels with their counts, and then what else is shown."""
        marks: dict[str, Any] = {}
        for label, count in Counter(self._shape.labels().values()).items():
            if label in self._colours:
                marks[f"{legible(label, 20)} ({count:,})"] = Patch(
                    color=tuple(self._colours[label])
                )
            else:
                marks[f"{legible(label, 20)}: left out"] = Patch(**_LEFT_OUT)
        items = entries(marks, Patch(color="none"))
        if merged := int(np.count_nonzero(self.merged)):
            items.append((f"merged specks ({merged:,} pixels)", Patch(color=_SPECK)))
        return [*items, ("outlines of the mesh", Line2D([], [], color="#202020", linewidth=1))]


def _busiest(path: Path, frame: Floats, size: Floats) -> Floats:
    """Return the low corner of the window of this size that has the most nodes of outlines."""
    bins = np.maximum(frame[1] // size, 1).astype(int)
    window = np.column_stack([[0, 0], bins * size])
    counts = np.histogramdd(np.asarray(path.vertices), bins.tolist(), window.tolist())[0]
    return np.asarray(size * np.unravel_index(counts.argmax(), counts.shape))


def _flat(picture: _Picture, shape: ImageShape, path: Path) -> FlatFigure:
    (width, height), large = picture.frame[1], max(shape.pixels.shape) > 2 * _DETAIL
    tall = float(np.clip(7 * height / width, 1.5, 7))
    figure = FlatFigure(figsize=(8 + 4.5 * large, 1.8 + tall), dpi=200, layout="constrained")
    panels = figure.subplots(1, 1 + large, squeeze=False, width_ratios=[7, 4][: 1 + large])[0]
    for axes, line in zip(panels, [0.35, 0.9] if large else [0.9], strict=True):
        picture.draw(axes, [0, 1])
        add_lines(axes, path, line)
    if large:
        size = np.minimum(_DETAIL * picture.spacing.max(), picture.frame[1])
        x, y = _busiest(path, picture.frame, size)
        panels[0].add_artist(Rectangle((x, y), *size, fill=False, color="#0030c0", zorder=4))
        panels[1].set(xlim=(x, x + size[0]), ylim=(y + size[1], y), title="detail")
    return figure


def _sliced(picture: _Picture, shape: ImageShape, triangles: Floats) -> FlatFigure:
    x, y, z = picture.frame[1]
    tall = 3.3 * float(np.clip(max(y / x, z / x, z / y), 0.3, 1.5))
    figure = FlatFigure(figsize=(12, 2.6 + 2 * tall), dpi=150, layout="constrained")
    for (row, column), axes in np.ndenumerate(figure.subplots(2, 3)):
        across = 2 - column
        along = [axis for axis in range(3) if axis != across]
        layer = (row + 1) * shape.pixels.shape[across] // 3
        level = (layer + 0.5) * picture.spacing[across]
        picture.draw(axes, along, (*[slice(None)] * across, layer))
        ends = crossings(triangles, across, level)[..., along].reshape(-1, 2)
        add_lines(axes, chained(ends, np.arange(len(ends)).reshape(-1, 2)), 0.7)
        axes.set_title(f"{'xyz'[across]} = {level:.4g} µm", size=10)
    return figure


def outlines(source: Source, file: File = None) -> Figure:
    """Draw the walls of the mesh over the pixels of its image; for a volume, in six slices.

    Labels that are left out are hatched, and specks that were merged are marked.

    Args:
        source: A case whose geometry is an `Image`; or its result, while the file is unchanged.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure, with lengths in µm.

    Examples:
        >>> import numpy as np
        >>> y, x = np.mgrid[-20:20, -20:20] + 0.5
        >>> axon = sd.Image(file=np.hypot(x, y) < 15, pixel_size=0.1)
        >>> figure = sd.plot.outlines(case.replace(geometry=axon), "outlines.png")
        >>> [text.get_text() for text in figure.legends[0].get_texts()]
        ['out (1)', 'ecs (1)', 'outlines of the mesh']
    """
    subject = subject_of(source)
    shape, mesh = _image_of(subject), subject.mesh
    picture = _Picture(shape, subject.scale)
    if mesh.dimension == 2:
        figure = _flat(picture, shape, wall_path(mesh))
    else:
        figure = _sliced(picture, shape, wall_triangles(mesh))
    add_legend(figure, picture.legend())
    return saved(figure, file)
