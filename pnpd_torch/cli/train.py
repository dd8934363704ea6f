"""Learn a model from pictures. The arguments are those of Lightning's own parser."""

from pathlib import Path

from pnpd_torch.files.text import encoding_of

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


def main(argv: list[str]) -> int:
    from pnpd_torch.learning.extras import naming_extras

    argv = _with_configs(argv)
    with naming_extras():
        import jsonargparse  # noqa: F401  (Lightning would only miss it later, and name no extra)

        from pnpd_torch.learning.command import train

    train(argv)
    return 0
