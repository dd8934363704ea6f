"""Nikon's ND2, read through nd2. Each stage position is an image."""

import json
import re
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from pnpd_torch.files import units
from pnpd_torch.files.formats.scans import from_scan
from pnpd_torch.files.picture import Modality, Picture, check_sizes
from pnpd_torch.files.selection import Selection

_MODALITIES = {
    **dict.fromkeys(("brightfield", "transmitDetector"), Modality.TRANSMITTED),
    "spinningDiskConfocal": Modality.SPINNING_DISK,
    "multiphoton": Modality.MULTIPHOTON,
    **dict.fromkeys(("SIM", "iSIM", "sora", "liveSR"), Modality.STRUCTURED),
}


def _descriptions(file: Any, count: int) -> list[str]:
    """Of each channel: the state of the devices, in the words that NIS-Elements shows."""
    parts = re.split(r"Plane #\d+:", file.text_info.get("description", ""))
    parts = parts[1:] or parts
    return parts if len(parts) == count else [""] * count


def _modality(channel: Any, description: str) -> Modality | None:
    """Behind one of Yokogawa's disks, a camera is flagged as for widefield."""
    flags = channel.microscope.modalityFlags
    if found := next((kind for flag, kind in _MODALITIES.items() if flag in flags), None):
        return found
    mode = re.search(r"CSU-\w+, Observation Mode: *(\w+)", description)
    is_in_use = mode[1] == "Confocal" if mode else "Shutter(CSU): Open" in description
    return Modality.SPINNING_DISK if is_in_use else None


def _excitation(channel: Any, description: str) -> float | None:
    """The line that was on, nearest below the emission. A filter names only its first band."""
    emission, named = channel.channel.emissionLambdaNm or 0, channel.channel.excitationLambdaNm
    lines = map(float, re.findall(r"ExW: *(\d+(?:\.\d+)?);[^\r\n]*; *On\b", description))
    return max((line for line in lines if line < emission), default=named)


def _optics(channel: Any, description: str) -> dict[str, float]:
    microscope, disk = channel.microscope, re.search(r"Disk Position: *(\d+) *µm", description)
    is_behind_disk = disk and _modality(channel, description) is Modality.SPINNING_DISK
    return units.known(
        na=microscope.objectiveNumericalAperture,
        index=microscope.immersionRefractiveIndex,
        magnification=microscope.objectiveMagnification,
        pinhole_size=disk[1] if disk and is_behind_disk else microscope.pinholeDiameterUm,
        wavelength=channel.channel.emissionLambdaNm,
        excitation=_excitation(channel, description),
    )


def _time_step(file: Any) -> float | None:
    for loop in (each for each in file.experiment if "Time" in each.type):
        first, *later = getattr(loop.parameters, "periods", None) or [loop.parameters]
        if all(period.periodMs == first.periodMs for period in later):
            measured = getattr(first.periodDiff, "avg", None)
            return units.positive(units.seconds(measured or first.periodMs, "ms"))
    return None


def _details(file: Any) -> dict[str, Any]:
    channels = file.metadata.channels or []
    descriptions = _descriptions(file, len(channels))
    has_extras = not file.is_legacy and bool(file.binary_data or file.rois)
    notes = dict(file.text_info) | ({} if file.is_legacy else {"events": file.events()})
    return {
        "channel_names": tuple(each.channel.name or None for each in channels),
        "channel_tints": tuple(bytes(each.channel.color[:3]).hex().upper() for each in channels),
        "optics": tuple(map(_optics, channels, descriptions)),
        "modalities": tuple(map(_modality, channels, descriptions)),
        "time_step": _time_step(file),
        "notes": json.dumps(notes, ensure_ascii=False, default=str),
        "unread": ("binary layers and regions",) * has_extras,
    }


def _steps(file: Any) -> dict[str, float]:
    """Where nothing was calibrated, the file has 1."""
    volumes = [channel.volume for channel in file.metadata.channels or []]
    known = volumes[0].axesCalibrated if volumes else (False,) * 3
    return {
        a: step for a, step, is_so in zip("XYZ", file.voxel_size(), known, strict=True) if is_so
    }


def _positions(file: Any) -> list[dict[str, Any]]:
    loops = [each.parameters.points for each in file.experiment if each.type == "XYPosLoop"]
    points = loops[0] if loops else []
    if not loops and not file.is_legacy:
        points = [channel.position for channel in file.frame_metadata(0).channels[:1]]
    found = [
        {"name": point.name, "origin": dict(zip("XYZ", point.stagePositionUm, strict=True))}
        for point in points
    ]
    count = file.sizes.get("P", 1)
    return found if len(found) == count else [{}] * count


def _pixels(file: Any, position: int) -> Any:
    pixels = np.array(file.asarray(position if "P" in file.sizes else None))
    is_bgr = file.sizes.get("S") == 3 and not file.is_legacy
    return pixels[..., ::-1] if is_bgr else pixels


def read(path: Path, max_bytes: int, selection: Selection) -> list[Picture]:
    with nd2.ND2File(path) as file:
        positions, sizes = _positions(file), dict(file.sizes)
        taken = selection.among([each.get("name") for each in positions])
        shape = [size for name, size in sizes.items() if name != "P"]
        check_sizes([(shape, file.dtype)] * len(taken), max_bytes)
        steps, details = _steps(file), _details(file)
        return [
            from_scan(_pixels(file, index), list(sizes), steps, **details, **positions[index])
            for index in taken
        ]
