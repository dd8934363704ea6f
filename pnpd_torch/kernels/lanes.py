"""Straight-line code on whole vectors, for loops that LLVM does not vectorise by itself.

A `traced` function runs once, while its caller is compiled. Its arithmetic writes the machine's
instructions instead of computing, so its own loops are unrolled. A vector fills a cache line; LLVM
splits it where the registers are narrower. In a `native` function it fills one register, for code
that holds so many values at once that their halves would not fit.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, codegen
from numba.extending import intrinsic


def _register_bytes() -> int:
    """On the processor that Numba compiles for. ARM has room for two registers to a vector."""
    chosen = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    features = codegen.get_host_cpu_features() if chosen is None else chosen
    return 64 if "+avx512f" in features else 32


LINE_BYTES, VECTOR_BYTES = 64, _register_bytes()

# A shuffle within so many bytes is cheaper than one across them.
_BLOCK_BYTES = 16

_WORD = ir.IntType(32)


@dataclass(frozen=True)
class Index:
    builder: Any
    value: Any

    def _other(self, other: "Index | int") -> Any:
        return other.value if isinstance(other, Index) else self.value.type(other)

    def constant(self, number: int) -> "Index":
        return Index(self.builder, self._other(number))

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.add(self.value, self._other(other)))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.sub(self.value, self._other(other)))

    def __floordiv__(self, other: "Index | int") -> "Index":
        """For numbers that are not negative."""
        return Index(self.builder, self.builder.udiv(self.value, self._other(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.mul(self.value, self._other(other)))

    def being(self, number: int) -> Any:
        """A context whose code runs only if the index is this number."""
        return self.builder.if_then(self.builder.icmp_signed("==", self.value, self._other(number)))

    def __mod__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.urem(self.value, self._other(other)))

    def __and__(self, bits: "Index | int") -> "Index":
        return Index(self.builder, self.builder.and_(self.value, self._other(bits)))

    def having(self, flag: int) -> Any:
        """A context whose code runs only if this bit is set."""
        return (self & flag).being(flag)

    def at_most(self, other: "Index | int") -> "Index":
        return self.if_below(other, self, other)

    def if_below(self, bound: "Index | int", then: Any, otherwise: Any) -> Any:
        """One of two indices, or of two arrays."""
        below = self.builder.icmp_signed("<", self.value, self._other(bound))
        if isinstance(then, Memory):
            return replace(
                then, pointer=self.builder.select(below, then.pointer, otherwise.pointer)
            )
        return Index(self.builder, self.builder.select(below, *map(self._other, (then, otherwise))))

    def real(self, like: "Lanes") -> "Lanes":
        """In each lane of a vector like this one."""
        number = self.builder.sitofp(self.value, like.value.type.element)
        first = self.builder.insert_element(like.value, number, _WORD(0))
        return Lanes(self.builder, first).spread(len(like))

    def turns(self) -> Iterator["Index"]:
        """A real loop of this many turns. The body of a `for` over it is traced once."""
        with cgutils.for_range(self.builder, self.value) as loop:
            yield Index(self.builder, loop.index)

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

    def _other(self, other: "Lanes | float") -> Any:
        return other.value if isinstance(other, Lanes) else self.value.type(float(other))

    def _apply(self, operation: Callable[..., Any], other: "Lanes | float") -> "Lanes":
        right = self._other(other)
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
        return Lanes(self.builder, self.builder.fneg(self.value))

    def rectified(self) -> "Lanes":
        """Zero where it is negative."""
        zero = self.value.type(0.0)
        negative = self.builder.fcmp_ordered("<", self.value, zero)
        return Lanes(self.builder, self.builder.select(negative, zero, self.value))

    def __len__(self) -> int:
        return self.value.type.count

    def bits(self) -> int:
        """Of each number."""
        return 64 if isinstance(self.value.type.element, ir.DoubleType) else 32

    def root(self) -> "Lanes":
        kind, name = self.value.type, f"llvm.sqrt.v{len(self)}f{self.bits()}"
        sqrt = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), name
        )
        return Lanes(self.builder, self.builder.call(sqrt, [self.value]))

    def if_above(
        self, bound: "Lanes | float", then: "Lanes | float", otherwise: "Lanes | float"
    ) -> "Lanes":
        """In each lane one of the two. NaN is not above anything."""
        limit, *choices = map(self._other, (bound, then, otherwise))
        above = self.builder.fcmp_ordered(">", self.value, limit)
        return Lanes(self.builder, self.builder.select(above, *choices))

    def spread(self, lanes: int) -> "Lanes":
        """The first number, in so many lanes."""
        return self.shuffled(self, [0] * lanes)

    def total(self) -> "Lanes":
        """The sum, in a single lane."""
        half = len(self) // 2
        if half == 0:
            return self
        low, high = (self.shuffled(self, range(first, first + half)) for first in (0, half))
        return (low + high).total()

    def shuffled(self, other: "Lanes", order: Sequence[int]) -> "Lanes":
        mask = ir.VectorType(_WORD, len(order))([_WORD(lane) for lane in order])
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))


def _interleaved(rows: Sequence[Lanes], unit: int) -> list[Lanes]:
    """Transpose each square of `unit` numbers to an item, by interleaving again and again."""
    lanes, size = len(rows[0]), len(rows)
    orders = [
        [
            block + (first + n // 2) * unit + n % 2 * lanes + k
            for block in range(0, lanes, size * unit)
            for n in range(size)
            for k in range(unit)
        ]
        for first in (0, size // 2)
    ]
    for _ in range(size.bit_length() - 1):
        pairs = zip(rows[: size // 2], rows[size // 2 :], strict=True)
        rows = [upper.shuffled(lower, order) for upper, lower in pairs for order in orders]
    return list(rows)


def transposed(rows: Sequence[Lanes]) -> list[Lanes]:
    """A square of vectors: first within each small block, and then the blocks themselves."""
    small = _BLOCK_BYTES * 8 // rows[0].bits()
    turned = [_interleaved(rows[n : n + small], 1) for n in range(0, len(rows), small)]
    columns = [_interleaved(each, small) for each in zip(*turned, strict=True)]
    return [row for block in zip(*columns, strict=True) for row in block]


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

    def __add__(self, offset: Index | int) -> "Memory":
        """The rest of the array, from this number on."""
        return replace(self, pointer=self._address(offset))

    def narrowed(self, lanes: int) -> "Memory":
        return replace(self, lanes=lanes)

    def prefetch(self, offset: Index | int) -> None:
        """Ask for a cache line. It may lie outside the array."""
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        hint = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        address = self.builder.bitcast(self._address(offset), cgutils.voidptr_t)
        self.builder.call(hint, [address, _WORD(0), _WORD(3), _WORD(1)])

    def _line(self, offset: Index | int) -> Any:
        vector = ir.VectorType(self.kind, self.lanes)
        return self.builder.bitcast(self._address(offset), vector.as_pointer())

    def load(self, offset: Index | int) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._line(offset), align=4))

    def store(self, offset: Index | int, lanes: Lanes) -> None:
        self.builder.store(lanes.value, self._line(offset), align=4)

    def converted(self, offset: Index | int, like: Lanes) -> Lanes:
        """Numbers from an array of integers, in a vector like this one."""
        integers = self.narrowed(len(like))._line(offset)
        loaded = self.builder.load(integers, align=1)
        return Lanes(self.builder, self.builder.sitofp(loaded, like.value.type))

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

    def __getitem__(self, index: Index | int) -> Complex:
        offset = index * (2 * self.lanes)
        return Complex(self.load(offset), self.load(offset + self.lanes))

    def __setitem__(self, index: Index | int, value: Complex) -> None:
        offset = index * (2 * self.lanes)
        self.store(offset, value.re)
        self.store(offset + self.lanes, value.im)


def traced(function: Callable[..., None], vector_bytes: int = LINE_BYTES) -> Any:
    """Let a kernel call `function` with one tuple of arguments. No bound is checked.

    An array becomes `Memory`, an integer an `Index`, and a real number `Lanes` of one.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def wrapped(kind: Any, value: Any) -> Any:
            if isinstance(kind, (numba.types.Tuple, numba.types.UniTuple)):
                return tuple(map(wrapped, kind.types, cgutils.unpack_tuple(builder, value)))
            if isinstance(kind, numba.types.Float):
                blank = ir.VectorType(value.type, 1)(ir.Undefined)
                return Lanes(builder, builder.insert_element(blank, value, _WORD(0)))
            if not isinstance(kind, numba.types.Array):
                return Index(builder, context.cast(builder, value, kind, numba.intp))
            data = context.make_array(kind)(context, builder, value).data
            lanes = 8 * vector_bytes // kind.dtype.bitwidth
            return Memory(builder, data, context.get_data_type(kind.dtype), lanes)

        function(*wrapped(signature.args[0], values[0]))
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (numba.void(arguments), build))


def native(function: Callable[..., None]) -> Any:
    """`traced`, with vectors of `VECTOR_BYTES`."""
    return traced(function, VECTOR_BYTES)


def shared(function: Callable[..., None]) -> Callable[..., None]:
    """Make a real function of a long traced one, so that it is compiled once for all its callers.

    It takes `Memory` and `Index`, and the first is `Memory` of real numbers.
    """

    def call(*arguments: Any) -> None:
        fields = ["pointer" if isinstance(each, Memory) else "value" for each in arguments]
        values, first = list(map(getattr, arguments, fields)), arguments[0]
        name = f"{function.__module__}.{function.__name__}.{first.lanes}.{first.kind}"
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in values])
        compiled = cgutils.get_or_insert_function(first.builder.module, kind, name)
        if compiled.is_declaration:
            compiled.linkage = "linkonce_odr"
            compiled.attributes.add("noinline")
            builder = ir.IRBuilder(compiled.append_basic_block())
            own = zip(arguments, fields, compiled.args, strict=True)
            function(*(replace(each, builder=builder, **{k: v}) for each, k, v in own))
            builder.ret_void()
        first.builder.call(compiled, values)

    return call
