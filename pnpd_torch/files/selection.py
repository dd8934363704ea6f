"""Which of the images in a file are taken."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

_MOST_LISTED = 8


def _listed(names: Sequence[str | None], indices: Sequence[int]) -> str:
    shown = ", ".join(f"{index} {names[index] or ''}".strip() for index in indices[:_MOST_LISTED])
    return shown + ", ..." * (len(indices) > _MOST_LISTED)


@dataclass(frozen=True)
class Selection:
    path: Path
    wanted: str | None = None  # a name, or a number from 0
    several: bool = True  # whether there is room for more than one
    option: str = "--image"  # that chooses

    def among(self, names: Sequence[str | None], aside: Collection[int] = ()) -> list[int]:
        """The indices to read. Those `aside`, such as a map of errors, must be asked for."""
        if self.wanted is not None:
            return [self._find(self.wanted, names)]
        taken = [index for index in range(len(names)) if index not in aside]
        if not taken:
            raise ValueError(
                f"none of its images ({_listed(names, sorted(aside))}) seems to be a picture; "
                f"if one is, name it with {self.option}"
            )
        if aside:
            warnings.warn(
                f"{self.path} holds images that seem to be no pictures, and are not restored "
                f"({_listed(names, sorted(aside))}); {self.option} takes one",
                stacklevel=2,
            )
        if len(taken) > 1 and not self.several:
            warnings.warn(
                f"{self.path} holds {len(taken)} images ({_listed(names, taken)}), and only the "
                f"first is taken; {self.option} takes another"
                + ", and pnpd deblur writes all to .tif, .fits or .zarr"
                * (self.option == "--image"),
                stacklevel=2,
            )
            return taken[:1]
        return taken

    def _find(self, wanted: str, names: Sequence[str | None]) -> int:
        if wanted.isdecimal() and int(wanted) < len(names):
            return int(wanted)
        found = [n for n, name in enumerate(names) if (name or "").casefold() == wanted.casefold()]
        if len(found) != 1:
            raise ValueError(
                f"it has {len(found) or 'no'} image{'s' * bool(found)} called {wanted!r}; give "
                f"{self.option} one of these numbers: {_listed(names, found or range(len(names)))}"
            )
        return found[0]
