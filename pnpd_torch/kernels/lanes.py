"""Straight-line code on whole vectors, for loops that LLVM does not vectorise by itself.

A `traced` function runs once, while its caller is compiled. Its arithmetic writes the machine's
instructions instead of computing, so its own loops are unrolled. A vector fills a cache line; LLVM
splits it where the registers are narrower.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LINE_BYTES = 64

_WORD = ir.IntType(32)


@dataclass(frozen=True)
class Index:
    builder: Any
    value: Any

    def _other(self, other: "Index | int") -> Any:
        return other.value if isinstance(other, Index) else self.value.type(other)

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.add(self.value, self._other(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.mul(self.value, self._other(other)))

    def being(self, number: int) -> Any:
        """A context whose code runs only if the index is this number."""
        return self.builder.if_then(self.builder.icmp_signed("==", self.value, self._other(number)))

    def fold(
        self, start: list["Lanes"], step: Callable[["Index", list["Lanes"]], list["Lanes"]]
    ) -> list["Lanes"]:
        """A real loop of this many turns, whose values stay in registers."""
        builder = self.builder
        slots = [cgutils.alloca_once_value(builder, each.value) for each in start]
        with cgutils.for_range(builder, self.value) as loop:
            values = [Lanes(builder, builder.load(slot)) for slot in slots]
            for slot, new in zip(slots, step(Index(builder, loop.index), values), strict=True):
                builder.store(new.value, slot)
        return [Lanes(builder, builder.load(slot)) for slot in slots]


@dataclass(frozen=True)
class Lanes:
    """A vector of real numbers."""

    builder: Any
    value: Any

    def _apply(self, operation: Callable[..., Any], other: "Lanes | float") -> "Lanes":
        right = other.value if isinstance(other, Lanes) else self.value.type(float(other))
        return Lanes(self.builder, operation(self.value, right, flags=["contract", "nsz"]))

    def __add__(self, other: "Lanes") -> "Lanes":
        return self._apply(self.builder.fadd, other)

    def __sub__(self, other: "Lanes") -> "Lanes":
        return self._apply(self.builder.fsub, other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._apply(self.builder.fmul, other)

    def __truediv__(self, other: "Lanes") -> "Lanes":
        return self._apply(self.builder.fdiv, other)

    def __neg__(self) -> "Lanes":
        return self * -1.0

    def rectified(self) -> "Lanes":
        """Zero where it is negative."""
        zero = self.value.type(0.0)
        negative = self.builder.fcmp_ordered("<", self.value, zero)
        return Lanes(self.builder, self.builder.select(negative, zero, self.value))

    def shuffled(self, other: "Lanes", order: Sequence[int]) -> "Lanes":
        mask = ir.VectorType(_WORD, len(order))([_WORD(lane) for lane in order])
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))


def transposed(rows: Sequence[Lanes]) -> list[Lanes]:
    """A square of vectors, by interleaving its two halves again and again."""
    size, half = len(rows), len(rows) // 2
    orders = [[first + n // 2 + n % 2 * size for n in range(size)] for first in (0, half)]
    for _ in range(size.bit_length() - 1):
        rows = [rows[n].shuffled(rows[n + half], order) for n in range(half) for order in orders]
    return list(rows)


@dataclass(frozen=True)
class Complex:
    """A vector of complex numbers."""

    re: Lanes
    im: Lanes

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex | Lanes | float") -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        re, im = self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        return Complex(re, im)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def turned(self) -> "Complex":
        """Times −i."""
        return Complex(self.im, -self.re)

    def swapped(self) -> "Complex":
        return Complex(self.im, self.re)


@dataclass(frozen=True)
class Memory:
    """A contiguous array. Its items are `Complex`: a line of real parts, then one of imaginary."""

    builder: Any
    pointer: Any
    kind: Any
    lanes: int

    def _address(self, offset: Index | int) -> Any:
        step = offset.value if isinstance(offset, Index) else cgutils.intp_t(offset)
        return self.builder.gep(self.pointer, [step])

    def _line(self, offset: Index | int) -> Any:
        vector = ir.VectorType(self.kind, self.lanes)
        return self.builder.bitcast(self._address(offset), vector.as_pointer())

    def load(self, offset: Index | int) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._line(offset), align=4))

    def store(self, offset: Index | int, lanes: Lanes) -> None:
        self.builder.store(lanes.value, self._line(offset), align=4)

    def zero(self) -> Lanes:
        return Lanes(self.builder, ir.VectorType(self.kind, self.lanes)(0.0))

    def whole(self, offset: Index | int) -> Index:
        """One number of an array of indices."""
        return Index(self.builder, self.builder.load(self._address(offset)))

    def repeated(self, offset: Index | int) -> Lanes:
        """One number in every lane."""
        blank = ir.VectorType(self.kind, self.lanes)(ir.Undefined)
        number = self.builder.load(self._address(offset))
        first = Lanes(self.builder, self.builder.insert_element(blank, number, _WORD(0)))
        return first.shuffled(first, [0] * self.lanes)

    def __getitem__(self, index: Index) -> Complex:
        offset = index * (2 * self.lanes)
        return Complex(self.load(offset), self.load(offset + self.lanes))

    def __setitem__(self, index: Index, value: Complex) -> None:
        offset = index * (2 * self.lanes)
        self.store(offset, value.re)
        self.store(offset + self.lanes, value.im)


def traced(function: Callable[..., None]) -> Any:
    """Let a kernel call `function` with one tuple of arrays and indices. No bound is checked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def wrapped(kind: Any, value: Any) -> Index | Memory:
            if not isinstance(kind, numba.types.Array):
                return Index(builder, context.cast(builder, value, kind, numba.intp))
            data = context.make_array(kind)(context, builder, value).data
            lanes = 8 * LINE_BYTES // kind.dtype.bitwidth
            return Memory(builder, data, context.get_data_type(kind.dtype), lanes)

        function(*map(wrapped, signature.args[0], cgutils.unpack_tuple(builder, values[0])))
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (numba.void(arguments), build))
