"""What the formats of microscope makers share: from their named axes to a picture's."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from pnpd_torch.files import units
from pnpd_torch.files.picture import Picture, from_array, set_alpha_apart


def from_scan(
    pixels: NDArray,
    names: Sequence[str],
    steps: Mapping[str, Any],
    mask: NDArray | None = None,
    **details: Any,
) -> Picture:
    """Each axis has a name: T, C, Z, Y, X, S for colours, or any other. `steps` are in µm."""
    long = [axis for axis, size in enumerate(pixels.shape) if size > 1]
    letters = {axis: names[axis] if names[axis] in tuple("TCZYXS") else "Q" for axis in long}
    side_view = "Z" in letters.values() and len({"Y", "X"} & set(letters.values())) == 1
    if side_view:  # a section along the optical axis is a picture whose rows are the depth
        along = "X" if "X" in letters.values() else "Y"
        letters = {n: {"Z": "Y", along: "X"}.get(letter, letter) for n, letter in letters.items()}
        steps = {"Y": steps.get("Z"), "X": steps.get(along)}
        details["unread"] = (*details.get("unread", ()), "mark that its rows are the depth")
        details.pop("origin", None)
    order = sorted(long, key=lambda axis: "TQCZYXS".index(letters[axis]))
    axes = "".join(letters[axis] for axis in order)
    if "YX" not in axes:
        raise ValueError(f"it is a scan along a line or at a point (axes {axes}), and no picture")

    def arranged(values: NDArray) -> NDArray:
        shape = [values.shape[axis] for axis in order]
        return values.transpose([*order, *set(range(values.ndim)) - set(order)]).reshape(shape)

    picture = from_array(
        arranged(pixels),
        axes if "C" in axes else axes.replace("S", "C"),
        colour="rgb" if "S" in axes and pixels.shape[order[-1]] in (3, 4) else None,
        mask=None if mask is None else arranged(mask),
        flat_stack="Q" in axes,
        side_view=side_view,
        **units.in_one_unit({axis: (steps.get(axis), "µm") for axis in "ZYX" if axis in axes}),
        **details,
    )
    return set_alpha_apart(picture) if picture.colour else picture
