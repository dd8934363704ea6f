"""Learn a model from pictures. The arguments are those of Lightning's own parser."""

from argparse import ArgumentTypeError
from pathlib import Path
from typing import TYPE_CHECKING

from pnpd_torch.cli.messages import say
from pnpd_torch.cli.shapes import file_or_shape
from pnpd_torch.files.text import encoding_of
from pnpd_torch.pictures.forms import MICROSCOPES

if TYPE_CHECKING:
    from torch import Tensor

_CONFIG_FLAGS = ("-c", "--config")
_MOST_BYTES = 2**20


def _config(name: str) -> str:
    """The parser reads a file in the locale's encoding, but also takes the text for its name."""
    try:
        if not Path(name).is_file():
            return name
    except OSError:  # it is such a text already
        return name
    with Path(name).open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise ValueError(f"{name} is over the limit of 1 MiB for a config; name a YAML file")
    try:
        text = data.decode(encoding := encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{name}: line {line} is not Unicode; save the file as UTF-8") from None
    return name if encoding == "utf-8" and data.isascii() else text


def _with_configs(argv: list[str]) -> list[str]:
    words = []
    for before, word in zip(["", *argv], argv, strict=False):
        flag, _, value = word.partition("=")
        if flag in _CONFIG_FLAGS and value:
            words += [flag, _config(value)]
        else:
            words.append(_config(word) if before in _CONFIG_FLAGS else word)
    return words


def _psf(text: str, folder: Path | None) -> "Path | Tensor":
    """As for `pnpd deblur`. A microscope's optics and pixels are those of the first picture."""
    import torch

    from pnpd_torch.files.images import read_image
    from pnpd_torch.learning.folders import picture_files
    from pnpd_torch.pictures.generating import generate_psf

    try:
        shape = file_or_shape(text)
    except ArgumentTypeError as error:
        raise ValueError(f"--data.psf: {error}") from None
    if isinstance(shape, Path):
        return shape
    needs_picture = shape.name in MICROSCOPES
    picture = read_image(picture_files(folder)[0]) if needs_picture and folder else None
    try:
        psf = generate_psf(shape, picture, None, say)
    except ValueError as error:
        if "--spacing" not in str(error):
            raise
        raise ValueError(
            "a microscope's PSF needs the pixel size, which the pictures do not give; write it "
            f"with pnpd psf {text} --spacing 0.1 -o psf.tif (in µm), and give that file"
        ) from None
    return torch.tensor(psf.values[None] if "C" in psf.axes else psf.values)


def main(argv: list[str]) -> int:
    from pnpd_torch.learning.extras import naming_extras

    argv = _with_configs(argv)
    with naming_extras():
        import jsonargparse  # noqa: F401  (Lightning would only miss it later, and name no extra)

        from pnpd_torch.learning.command import train

    train(argv, _psf)
    return 0
