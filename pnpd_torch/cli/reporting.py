"""The file of `--report`: what was read, chosen and warned of, as JSON."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from pnpd_torch.files.atomic import atomic_write
from pnpd_torch.files.picture import PROGRAM, Picture

if TYPE_CHECKING:
    from pnpd_torch.restore.choice import Choice
    from pnpd_torch.restore.tally import Tally


@dataclass
class Entry:
    """What happened to one input. It fills as the work goes on."""

    input: Path
    output: Path
    skipped: bool = False  # since its output was there
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    images: list[dict[str, object]] = field(default_factory=list)

    def add_image(
        self,
        picture: Picture,
        notes: list[str],
        choices: Iterable[tuple[dict[int, int], "Choice"]],
        tallies: Iterable["Tally"],
    ) -> None:
        """One of the file's images, with a choice for each index along its further axes."""
        axes = picture.axes
        names = [name + str(n) * (axes.count(name) > 1) for n, name in enumerate(axes)]
        pictures = [
            {"index": {names[axis]: index[axis] for axis in sorted(index)}}
            | choice.as_dict()
            | {"defects": {"kept": tally.kept, "filled": tally.filled}}
            | {"guard_kept": tally.guard_kept}
            for (index, choice), tally in zip(choices, tallies, strict=True)
        ]
        self.images.append(
            {"name": picture.name, "axes": axes, "notes": notes, "pictures": pictures}
        )


def _sha256(path: Path) -> str | None:
    """Of a file. Of a folder, it is that of the lines "DIGEST  NAME" of its files, by name."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        names = sorted(p.relative_to(path).as_posix() for p in path.rglob("*") if p.is_file())
    except OSError:  # the entry has the error
        return None
    lines = "".join(f"{_sha256(path / name)}  {name}\n" for name in names)
    return hashlib.sha256(lines.encode(errors="surrogateescape")).hexdigest() if names else None


def earlier_entries(path: Path) -> dict[str, object] | None:
    """Those of an earlier report by the real paths of their outputs, if the file is one."""
    try:
        report = json.loads(path.read_bytes()) if path.is_file() else {}
        if report["program"] != PROGRAM:
            return None
        return {os.path.realpath(file["output"]): file for file in report["files"]}
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None


def write_report(
    path: Path, options: str, entries: Sequence[Entry], earlier: dict[str, object], *, force: bool
) -> None:
    """The `earlier` entries stay, but for those of the files that were worked on now."""
    files, program = dict(earlier), {"version": version(PROGRAM), "options": options}
    for entry in entries:
        key = os.path.realpath(entry.output)
        if not (entry.skipped and key in files):
            paths = {"input": str(entry.input), "output": str(entry.output)}
            files[key] = vars(entry) | paths | program | {"sha256": _sha256(entry.input)}
    report = {"program": PROGRAM, **program, "files": list(files.values())}
    with atomic_write(path, force=force) as temporary:
        temporary.write_text(json.dumps(report, indent=1) + "\n", "utf-8")
