"""napari's layers: which picture and region they stand for, and adding the results to them."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Labels, Shapes

from pnpd_torch.restore.selection import Selection
from pnpd_torch.viewer import regions
from pnpd_torch.viewer.documents import KEY, Document, Link
from pnpd_torch.viewer.session import Restored

_ROLE = "pnpd-torch role"
# In units of the noise, as in the figure of --compare.
_MISFIT_LOOK = {"rgb": False, "colormap": "coolwarm", "contrast_limits": (-3, 3), "visible": False}
_GEOMETRY = ("scale", "rotate", "shear", "units", "axis_labels")
_LOOK = ("colormap", "contrast_limits", "gamma", "interpolation2d")


def _data(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def _link(layer: Image) -> Link | None:
    link = layer.metadata.get(KEY)
    return link if link is not None and link.data is _data(layer) else None


def document_of(layer: Image) -> Document:
    """That of its file. A layer of another reader, or with new data, is a document by itself."""
    if (link := _link(layer)) is None:
        steps = [
            float((step * unit).to("µm").magnitude) if unit.is_compatible_with("µm") else None
            for step, unit in zip(layer.scale.tolist(), layer.units, strict=True)
        ]
        document = Document.of_array(_data(layer), layer.name, layer.rgb, steps)
        link = layer.metadata[KEY] = Link(document, 0, _data(layer))
    return link.document


class Canvas:
    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self._previews: WeakKeyDictionary[Image, Image] = WeakKeyDictionary()  # by their source
        self._after: list[Image] = []  # what covers the picture

    def pictures(self) -> list[Image]:
        """The image layers, but for previews and misfit maps."""
        images = [layer for layer in self.viewer.layers if isinstance(layer, Image)]
        return [each for each in images if each.metadata.get(_ROLE, "restored") == "restored"]

    def drawings(self) -> list[Any]:
        return [layer for layer in self.viewer.layers if isinstance(layer, Shapes | Labels)]

    def plane(self, layer: Image) -> list[int]:
        """The indices at which the sliders stand."""
        place = np.rint(layer.world_to_data(self.viewer.dims.point))[:-2]
        return (
            np.clip(place, 0, np.array(_data(layer).shape[: len(place)]) - 1).astype(int).tolist()
        )

    def region(self, layer: Image, drawing: Any) -> Selection:
        """That of a layer of shapes or labels, or without one the part in view."""
        shape, dims = _data(layer).shape[: layer.ndim][-2:], self.viewer.dims
        if isinstance(drawing, Labels):
            return regions.painted(_data(drawing), shape)
        if drawing is not None:
            corners = [self._on(layer, drawing, each) for each in drawing.data]
            return regions.drawn(list(zip(drawing.shape_type, corners, strict=True)), shape)
        if sorted(dims.displayed) != [dims.ndim - 2, dims.ndim - 1]:
            raise ValueError("a preview is of one plane; turn the view back to rows and columns")
        factor = layer.downsample_factors[layer.data_level][-2:]
        return regions.in_view(layer.corner_pixels[:, -2:] * factor, shape)

    def _on(self, layer: Image, drawing: Shapes, corners: Any) -> Any:
        """The corners of a shape, in the rows and columns of a picture."""
        sliders = self.viewer.dims.point[:-2]
        places = ([*sliders, *drawing.data_to_world(corner)[-2:]] for corner in corners)
        return np.array([layer.world_to_data(place)[-2:] for place in places])

    def _sources(self, document: Document) -> dict[int, Image]:
        links = ((_link(layer), layer) for layer in self.pictures())
        found = {link.channel: layer for link, layer in links if link and link.document is document}
        return dict(sorted(found.items()))

    def _add(self, source: Image, data: Any, role: str, **look: Any) -> Image:
        shared = {name: getattr(source, name) for name in (*_GEOMETRY, "translate")}
        layer = Image(
            data,
            name=f"{source.name} {role}",
            affine=source.affine.affine_matrix,
            metadata={_ROLE: role},
            **({"rgb": source.rgb} | shared | look),
        )
        return self.viewer.add_layer(layer)

    def _looks(self, document: Document) -> dict[int, tuple[Image, dict[str, Any]]]:
        """By channel. The lowest one is opaque, so that the source's light does not add to it."""
        sources, looks = self._sources(document), {}
        seen = [n for n, source in sources.items() if source.visible] or list(sources)
        for n, source in sources.items():
            look = {name: getattr(source, name) for name in _LOOK} | {"visible": n in seen}
            look["blending"] = "translucent_no_depth" if n == seen[0] else "additive"
            looks[n] = source, look
        return looks

    def _cover_with(self, layers: list[Image]) -> None:
        for layer in self._after:
            if layer not in layers:
                layer.visible = False
        self._after = [layer for layer in layers if layer.visible]

    def show_preview(self, document: Document, restored: Restored) -> None:
        """A source keeps its preview's layer: removing one is slow, and can crash napari."""
        planes, layers, shown = document.shown(restored.result.image), self.viewer.layers, []
        selected = set(layers.selection)
        for n, (source, look) in self._looks(document).items():
            look["translate"] = source.affine.inverse(source.data_to_world(restored.start))
            if (layer := self._previews.get(source)) is None or layer not in layers:
                layer = self._previews[source] = self._add(source, planes[n], "preview", **look)
            else:
                layer.data = planes[n]
                for name, value in (look | {"scale": source.scale}).items():
                    setattr(layer, name, value)
                layers.move(layers.index(layer), len(layers))
            shown.append(layer)
        self._cover_with(shown)
        layers.selection = selected

    def show_result(self, document: Document, restored: Restored) -> None:
        planes, looks = document.shown(restored.result.image), self._looks(document).items()
        self._cover_with([self._add(s, planes[n], "restored", **look) for n, (s, look) in looks])
        maps = document.misfits(restored.result.misfit_map)
        for n, (source, _) in looks:
            if n not in restored.plan.picture.passing:
                self._add(source, maps[n], "misfit", **_MISFIT_LOOK)
        self.viewer.layers.selection = set(self._after[:1])

    def show_before(self, is_before: bool) -> None:
        for layer in self._after:
            layer.visible = not is_before
