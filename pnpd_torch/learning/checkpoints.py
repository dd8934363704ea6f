"""Saving a run's tensors so that a full disk leaves the earlier file whole."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from pnpd_torch.files.atomic import atomic_write


def save_atomically(content: object, path: Path) -> None:
    # Torch would turn a failed write into a RuntimeError that names neither file nor cause.
    torch.save(content, buffer := io.BytesIO())
    with atomic_write(path, force=True) as temporary:
        temporary.write_bytes(buffer.getbuffer())


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning writes in the temporary folder, and from another disk copies over the old file."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            save_atomically(checkpoint, Path(path))
