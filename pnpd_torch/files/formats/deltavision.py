"""DeltaVision, read through mrc. Its rows stay in the file's order, as those of MRC do."""

import json
import re
from pathlib import Path
from typing import Any

import mrc
import numpy as np
from mrc import lenses

from pnpd_torch.files import units
from pnpd_torch.files.formats.ome.reading import usual_index
from pnpd_torch.files.formats.scans import from_scan
from pnpd_torch.files.picture import Picture, check_size

_TITLES = slice(224, 1024)
_TIME, _EXCITATION = 1, 10  # among the floats that each section has in the extended header


def _short(value: float) -> float:
    """A float32 as it was typed."""
    return float(str(np.float32(value)))


def _of_sections(file: Any, field: int) -> Any:
    """One of those floats by time and channel, or zeros."""
    header, shape = file.hdr, file.shape[:3]
    width, values = header.n_ints + header.n_floats, np.zeros(shape)
    if file.ext_hdr and header.n_floats > field and header.ext_hdr_len >= 4 * width * values.size:
        floats = np.dtype("f4").newbyteorder(file.dtype.byteorder)
        table = np.frombuffer(file.ext_hdr.buffer, floats, width * values.size)
        values = table.reshape(*shape, width)[..., header.n_ints + field]
    return values.transpose([file.axes.index(axis) for axis in "ZTC"])[0]


def _optics(file: Any) -> tuple[dict[str, float], ...]:
    lens: Any = lenses.D.get(file.hdr.lens_num, {})
    return tuple(
        units.known(
            na=lens.get("lensNA"),
            index=usual_index(lens.get("immersion")),
            magnification=lens.get("magnification"),
            wavelength=getattr(file.hdr, f"wave{number}", None),
            excitation=_short(excitation),
        )
        for number, excitation in enumerate(_of_sections(file, _EXCITATION)[0], 1)
    )


def _time_step(file: Any) -> float | None:
    gaps = np.diff(_of_sections(file, _TIME)[:, 0])
    is_even = len(gaps) and np.allclose(gaps, gaps.mean(), rtol=0.05)
    return units.positive(_short(gaps.mean())) if is_even else None


def _notes(file: Any, path: Path) -> str:
    with path.open("rb") as stream:
        titles = stream.read(_TITLES.stop)[_TITLES].decode("latin-1")
    lines = (re.sub(r"[\0\s]+", " ", titles[at : at + 80]).strip() for at in range(0, 800, 80))
    return json.dumps({"lens": file.lens, "titles": list(filter(None, lines))})


def read(path: Path, max_bytes: int) -> Picture:
    with mrc.DVFile(path) as file:
        check_size(file.shape, file.dtype, max_bytes)
        optics = _optics(file)
        names = (f"{each['wavelength']:g} nm" if "wavelength" in each else None for each in optics)
        return from_scan(
            np.array(file.data),
            file.axes,
            dict(zip("XYZ", map(_short, file.voxel_size), strict=True)),
            optics=optics,
            channel_names=tuple(names),
            time_step=_time_step(file),
            notes=_notes(file, path),
        )
