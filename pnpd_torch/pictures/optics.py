"""A microscope's settings for each channel: those that were given, over those of the file."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pnpd_torch.files.picture import Modality, Picture
from pnpd_torch.pictures.channels import listed
from pnpd_torch.pictures.forms import MICROSCOPES, NEEDED, PsfShape

_SMALLEST_REAL_PINHOLE = 8  # in µm
_WIDEST_PINHOLE = 50  # in Airy units, as the models take it
_EXAMPLES = {"na": 1.4, "wavelength": 520, "index": 1.515, "thickness": 2}


def without_transmitted(picture: Picture, shape: PsfShape) -> Picture:
    """Beside stains, a channel without an emission passes through: no PSF of theirs fits it."""
    modalities = picture.by_channel(picture.modalities)
    emits = [
        modality is not Modality.TRANSMITTED
        and ("wavelength" in shape.optics or "wavelength" in (optics or {}))
        for modality, optics in zip(modalities, picture.by_channel(picture.optics), strict=True)
    ]
    taken = [index for index in range(len(emits)) if index not in picture.passing]
    dark = [index for index in taken if not emits[index]]
    if not dark or dark == taken:
        return picture
    warnings.warn(
        f"channel{'s' * (len(dark) > 1)} {listed(picture, dark)} will be written unrestored, since "
        f"the file gives no emission there, as for brightfield, and {shape.name} models "
        "fluorescence; --channels picks those to restore",
        stacklevel=2,
    )
    return replace(picture, passing=picture.passing | set(dark))


def warn_of_modality(picture: Picture, shape: PsfShape) -> None:
    modalities = enumerate(picture.by_channel(picture.modalities))
    for modality in dict.fromkeys(each for n, each in modalities if n not in picture.passing):
        if modality is None or modality == shape.name:
            continue
        remedy = "measure the PSF on beads with `pnpd psf BEADS --points -o PSF`"
        if modality in MICROSCOPES:
            remedy = f"take the PSF {modality}, or {remedy}"
        elif modality is Modality.TRANSMITTED:
            remedy = "do not measure the result"
        warnings.warn(
            f"the file comes from {modality} microscopy, which the {shape.name} PSF does not "
            f"model; {remedy}",
            stacklevel=2,
        )


def _pinhole(stored: Mapping[str, float], airy_unit: float, form: str) -> float:
    """In Airy units, from a diameter in µm. A small one is in the sample, a large one magnified."""
    if "pinhole_size" not in stored or not airy_unit > 0:
        return 1.0
    size = stored["pinhole_size"]
    magnification = 1 if size < _SMALLEST_REAL_PINHOLE else stored.get("magnification")
    if magnification is None:
        doubt, pinhole = "lies behind an unknown magnification, and is taken as 1 Airy unit", 1.0
    elif (pinhole := size / magnification / airy_unit) > _WIDEST_PINHOLE:
        doubt = f"is {pinhole:.0f} Airy units, and is taken as {_WIDEST_PINHOLE}"
        pinhole = _WIDEST_PINHOLE
    else:
        return round(pinhole, 3)
    warnings.warn(
        f"the file's pinhole of {size:g} µm {doubt}; give yours as in {form}:pinhole=0.8",
        stacklevel=2,
    )
    return pinhole


def spelled(name: str, channels: Sequence[Mapping[str, float]]) -> str:
    values = [f"{each[name]:g}" for each in channels]
    return f"{name}=" + "/".join(values if len(set(values)) > 1 else values[:1])


def _stored(shape: PsfShape, picture: Picture | None) -> Sequence[Mapping[str, float]]:
    if picture is None:
        return [{}] * max(map(len, shape.optics.values()), default=1)
    count = 1 if picture.channel_axis is None else picture.pixels.shape[picture.channel_axis]
    if len(picture.optics) == count:
        return picture.optics
    # The axes were renamed, so only what all channels share still holds.
    shared = set.intersection(*(set(each.items()) for each in picture.optics or [{}]))
    return [dict(shared)] * count


def settings(shape: PsfShape, picture: Picture | None) -> list[dict[str, float]]:
    """For each channel that is restored. A list in `shape` is for those, or for all."""
    known, names = _stored(shape, picture), MICROSCOPES[shape.name]
    taken = _restored(picture, len(known))
    channels = [{k: v for k, v in known[index].items() if k in names} for index in taken]
    for name, numbers in shape.optics.items():
        if len(numbers) not in (1, len(taken), len(known)):
            raise ValueError(
                f"{name} has {len(numbers)} values for {len(taken)} channel{'s' * (len(taken) > 1)}"
                "; give one, or one for each, and name the axis of the channels with --axes"
            )
        values = [numbers[index] for index in taken] if len(numbers) == len(known) else numbers
        for index, channel in enumerate(channels):
            channel[name] = values[index % len(values)]
    needed = [*NEEDED, *{"thickness"} & set(names)]
    if lacking := [name for name in needed if any(name not in each for each in channels)]:
        # The example keeps what the file gives for the other channels.
        example = ",".join(spelled(name, [_EXAMPLES | c for c in channels]) for name in lacking)
        raise ValueError(
            f"{shape.name} needs {', '.join(lacking)}, which no OME metadata gives; write "
            f"yours as in {shape.name}:{example}"
        )
    for index, each in zip(taken, channels, strict=True):
        if "excitation" in names:
            each.setdefault("excitation", each["wavelength"])
        if "pinhole" in names and "pinhole" not in each:
            airy_unit = 1.22e-3 * each["wavelength"] / each["na"]
            each["pinhole"] = _pinhole(known[index], airy_unit, shape.name)
    return channels


def _restored(picture: Picture | None, count: int) -> list[int]:
    """Beside colours, channels share the PSFs, so none of these is left out."""
    passing = picture.passing if picture is not None and "S" not in picture.axes else ()
    return [index for index in range(count) if index not in passing]


def for_all(channels: list[dict[str, float]], picture: Picture | None) -> list[dict[str, float]]:
    """One for all, or one for each channel; those that pass get a stand-in."""
    if all(each == channels[0] for each in channels):
        return channels[:1]
    if picture is None or "S" in picture.axes:
        return channels
    own = iter(channels)
    return [channels[0] if n in picture.passing else next(own) for n in range(picture.length("C"))]
