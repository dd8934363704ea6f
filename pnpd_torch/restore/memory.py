"""Amounts of memory, as people write them."""

import math
import re

from pnpd_torch.validation import check_number

_AMOUNT = re.compile(r"\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def parse_memory(memory: object) -> int:
    """Bytes from a number, or from text such as "2GiB" (powers of 1024) or "500 MB" (of 1000)."""
    if isinstance(memory, str):
        match = _AMOUNT.fullmatch(memory)
        if match is None:
            raise ValueError(
                f"memory must be bytes, or text such as '2GiB' or '500MB', not {memory!r}"
            )
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        memory = float(number) * (1024 if binary else 1000) ** power
    return math.ceil(check_number("memory", memory))


def format_memory(size: float) -> str:
    """Text that `parse_memory` reads as at least `size`."""
    if size < 10 * 2**20:
        return f"{math.ceil(size / 2**10)}KiB"
    return f"{math.ceil(size / 2**20)}MiB"
