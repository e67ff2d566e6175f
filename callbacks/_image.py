"""The field image, as it is being scanned."""

from matplotlib.figure import Figure

from ophyd_specdemod.documents import METADATA_KEY, ImageBuilder, channels, detector_name
from ophyd_specdemod.documents.picture import Picture, main_channels, panels, reason_for, run_title
from ophyd_specdemod.imaging import FrameStack, image_builder

from ._figure import Document, LiveFigure


class LiveFieldImage(LiveFigure):
    """Draw a raster or a `grid_scan` as it grows.

    Pixels that are not valid are grey. Several frames are shown combined.

    Parameters
    ----------
    quantity
        Any of the image's variables. By default the field, with the gradient beside it if there is
        one, or a quick look's signal.
    max_rate
        The most redraws a second.
    """

    def __init__(self, quantity: str | None = None, *, max_rate: float = 4.0) -> None:
        self._quantity = quantity
        self._scan = ""
        self._descriptors: set[str] = set()
        self._image: tuple[ImageBuilder | FrameStack, list[str], str] | None = None
        self._drawn: tuple[ImageBuilder | FrameStack, list[Picture]] | None = None
        super().__init__(max_rate)

    def descriptor(self, doc: Document) -> None:
        if doc.get("name") != "primary":
            return
        start = self._starts[doc["run_start"]]
        # A resumed scan goes on in the picture of the one that it continues.
        scan = start.get(METADATA_KEY, {}).get("continues", start.get("uid"))
        if scan != self._scan:
            names = [self._quantity] if self._quantity else main_channels(_names(start, doc))
            builder = image_builder(start, doc, {*names, *map(reason_for, names)})
            if builder is None:
                return
            if any(name not in builder.channels for name in names):
                raise ValueError(f"This image has no '{names[0]}'. Choose one of its variables.")
            self._descriptors = set()
            self._scan, self._image = scan, (builder, names, run_title(start))
        self._descriptors.add(doc["uid"])

    def event(self, doc: Document) -> None:
        if self._image and doc["descriptor"] in self._descriptors:
            self._image[0].place(doc["data"], doc["seq_num"])

    def _draw(self, figure: Figure) -> None:
        if self._image is None:
            return
        builder, names, title = self._image
        if self._drawn is None or self._drawn[0] is not builder:
            layout = builder.layout
            units = layout.x_units, layout.y_units
            pictures = [
                Picture(panel, layout.x, layout.y, units, name, builder.channels[name].quantity)
                for panel, name in zip(panels(figure, len(names)), names, strict=True)
            ]
            pictures[0].axes.set_title(title, parse_math=False)
            self._drawn = builder, pictures
        if isinstance(builder, FrameStack):
            combined = builder.combined()
            arrays, title = combined.arrays, f"{title}\n{combined.caption}"
            self._drawn[1][0].axes.set_title(title, parse_math=False, size=10)
        else:
            arrays = builder.arrays
        for picture, name in zip(self._drawn[1], names, strict=True):
            picture.show(arrays[name], arrays[reason_for(name)])


def _names(start: Document, descriptor: Document) -> list[str]:
    detector = detector_name(descriptor)
    return list(channels(start, descriptor, detector)) if detector else []
