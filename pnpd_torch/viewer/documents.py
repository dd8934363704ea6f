"""A picture and its origin, and how its pixels are laid out as napari's layers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pnpd_torch.files.developing import developed
from pnpd_torch.files.images import read_image
from pnpd_torch.files.picture import Picture

LayerData = tuple[Any, dict[str, Any], str]

KEY = "pnpd-torch"
"""Under which a layer's metadata has its `Link`."""
_TINTS = ("green", "magenta", "cyan", "yellow", "red", "blue")


@dataclass(frozen=True, eq=False)
class Document:
    """Each channel of the picture is a layer, and its colours are one layer."""

    picture: Picture
    name: str
    path: Path | None = None
    image: str | None = None
    axes: str | None = None
    """As --image and --axes were given to read the file."""

    @classmethod
    def open(cls, path: Path, image: str | None = None, axes: str | None = None) -> "Document":
        return cls(read_image(path, image=image, axes=axes), path.name, path, image, axes)

    @classmethod
    def of_array(
        cls, data: Any, name: str, rgb: bool, micrometres: Sequence[float | None]
    ) -> "Document":
        """Of a layer that another reader made. The size of its pixels may be known by axis."""
        if not hasattr(data, "dask") and not isinstance(data, np.ndarray):
            data = np.asarray(data)
        alpha = data[..., 3:] if rgb and data.shape[-1] == 4 else None
        pixels, axes = data[..., :3] if rgb else data, ("YX" + "C" * rgb).rjust(data.ndim, "Q")
        spacing = {a: step for a, step in zip("XYZ", micrometres[::-1], strict=False) if step}
        unit = "µm" if spacing else None
        colour = "rgb" if rgb else None
        return cls(Picture(pixels, axes, colour, alpha=alpha, spacing=spacing, unit=unit), name)

    @property
    def _colours(self) -> int | None:
        return self.picture.channel_axis if self.picture.colour == "rgb" else None

    @property
    def _channels(self) -> int | None:
        axis = self.picture.axes.find("C")
        return None if axis in (-1, self._colours) else axis

    @property
    def layer_axes(self) -> list[int]:
        """The picture's axes that napari counts as a layer's, with the rows and columns last."""
        names = self.picture.axes
        axes = [n for n in range(len(names)) if n not in (self._colours, self._channels)]
        return sorted(axes, key=lambda axis: "ZYX".find(names[axis]))

    def planes(self, values: Any) -> list[Any]:
        """The array of each layer, from values with the picture's axes. Colours come last."""
        first, last = ([] if n is None else [n] for n in (self._channels, self._colours))
        arranged = values.transpose([*first, *self.layer_axes, *last])
        return [arranged[n] for n in range(len(arranged))] if first else [arranged]

    def shown(self, pixels: Any) -> list[Any]:
        """The same for pixels to be looked at: raw light is developed, and colours stay 8-bit."""
        pixels = developed(replace(self.picture, pixels=pixels), eight_bits=True).pixels
        if self._colours is not None and self.picture.pixels.dtype == np.uint8:
            pixels = pixels.round().clip(0, 255).astype(np.uint8)
        return self.planes(pixels)

    def misfits(self, values: Any) -> list[Any]:
        """The same for a misfit map, which has the mean of the colours."""
        planes = self.planes(values)
        return planes if self._colours is None else [each.mean(-1) for each in planes]

    def layers(self) -> list[LayerData]:
        picture, layers = self.picture, []
        names = [picture.axes[axis] for axis in self.layer_axes]
        steps: Mapping[str, float] = picture.spacing
        shared = {
            "rgb": self._colours is not None,
            "scale": [steps.get(name, 1.0) for name in names],
            "axis_labels": names,
        }
        if picture.unit == "µm":
            shared["units"] = ["µm" if name in steps else "pixel" for name in names]
        planes = self.shown(picture.pixels)
        labels, tints = map(picture.by_channel, (picture.channel_names, picture.channel_tints))
        for n, plane in enumerate(planes):
            own = {"name": self.name, "metadata": {KEY: Link(self, n, plane)}}
            if len(planes) > 1:
                own["name"] = f"{labels[n] or f'channel {n}'} of {self.name}"
                own["blending"] = "additive" if n else "translucent_no_depth"
                if not shared["rgb"]:
                    own["colormap"] = f"#{tints[n]}" if tints[n] else _TINTS[n % len(_TINTS)]
            layers.append((plane, shared | own, "image"))
        return layers


@dataclass(frozen=True, eq=False)
class Link:
    """From a layer to its document. It holds only while the layer still has this `data`."""

    document: Document
    channel: int
    data: Any

    def __deepcopy__(self, memo: object) -> "Link":
        return self  # napari copies the metadata of a layer that is duplicated
