"""The one vectorised operation under the MRA's algebra: updating a 4 x 12 tile in registers.

The tree is thousands of matrices of 10 to 200 rows. At that size LAPACK spends most of its time
packing and dispatching, and Numba cannot keep a tile in registers, so this is written in LLVM's
portable vector instructions.

Rows of `out` and `right` must be contiguous and are read up to `SLACK` numbers past their end.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

ROWS, LANES, VECTORS = 4, 4, 3
COLUMNS = LANES * VECTORS
SLACK = LANES
ADD, SUBTRACT, ASSIGN, SOLVE = range(4)

_INT, _REAL = ir.IntType(64), ir.DoubleType()
_VECTOR = ir.VectorType(_REAL, LANES)
_BYTES = ir.IntType(8).as_pointer()


class _Tile:
    """Emits the function's body. Strides are in bytes."""

    def __init__(self, function: ir.Function) -> None:
        self.b = ir.IRBuilder(function.append_basic_block())
        self.out, self.left, self.right, self.out_row, self.left_row = function.args[:5]
        self.left_column, self.right_row, self.depth, rows, self.columns = function.args[5:10]
        self.mode = function.args[10]
        # Rows past the edge repeat the last one, and are overwritten by it.
        last = self.b.sub(rows, _INT(1))
        self.rows = [_smaller(self.b, _INT(i), last) for i in range(ROWS)]
        self.fused = cgutils.get_or_insert_function(
            function.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64"
        )
        for vectors in range(VECTORS, 0, -1):
            with self.b.if_then(self.b.icmp_signed(">", self.columns, _INT(LANES * (vectors - 1)))):
                self.finish(self.product(vectors))
                self.b.ret_void()
        self.b.ret_void()

    def spread(self, value: ir.Value) -> ir.Value:
        empty = ir.VectorType(value.type, LANES)(ir.Undefined)
        first = self.b.insert_element(empty, value, _INT(0))
        return self.b.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))

    def address(self, base: ir.Value, row: ir.Value, stride: ir.Value, vector: int) -> ir.Value:
        offset = self.b.add(self.b.mul(row, stride), _INT(8 * LANES * vector))
        return self.b.bitcast(self.b.gep(base, [offset]), _VECTOR.as_pointer())

    def entry(self, row: int, k: ir.Value) -> ir.Value:
        b = self.b
        offset = b.add(b.mul(self.rows[row], self.left_row), b.mul(k, self.left_column))
        return b.load(b.bitcast(b.gep(self.left, [offset]), _REAL.as_pointer()))

    def product(self, vectors: int) -> list[list[ir.Value]]:
        b = self.b
        sums = [
            [cgutils.alloca_once_value(b, _VECTOR(None)) for _ in range(vectors)] for _ in self.rows
        ]
        with cgutils.for_range(b, self.depth) as loop:
            k = loop.index
            places = [self.address(self.right, k, self.right_row, v) for v in range(vectors)]
            right = [b.load(place, align=8) for place in places]
            for i, row in enumerate(sums):
                left = self.spread(self.entry(i, k))
                for total, values in zip(row, right, strict=True):
                    b.store(b.call(self.fused, [left, values, b.load(total)]), total)
        return sums

    def finish(self, sums: list[list[ir.Value]]) -> None:
        b = self.b
        places = [
            [self.address(self.out, row, self.out_row, v) for v in range(len(sums[0]))]
            for row in self.rows
        ]
        adding = b.icmp_signed("==", self.mode, _INT(ADD))
        sign = self.spread(b.select(adding, _REAL(1.0), _REAL(-1.0)))
        with b.if_then(b.icmp_signed("!=", self.mode, _INT(ASSIGN))):
            for row, row_places in zip(sums, places, strict=True):
                for total, place in zip(row, row_places, strict=True):
                    old = b.load(place, align=8)
                    b.store(b.call(self.fused, [sign, b.load(total), old]), total)
        with b.if_then(b.icmp_signed("==", self.mode, _INT(SOLVE))):
            self.substitute(sums)
        lanes = ir.VectorType(_INT, LANES)([LANES * (len(sums[0]) - 1) + i for i in range(LANES)])
        inside = b.icmp_signed("<", lanes, self.spread(self.columns))
        for row, row_places in zip(sums[::-1], places[::-1], strict=True):
            values = [b.load(total) for total in row]
            values[-1] = b.select(inside, values[-1], b.load(row_places[-1], align=8))
            for value, place in zip(values, row_places, strict=True):
                b.store(value, place, align=8)

    def substitute(self, sums: list[list[ir.Value]]) -> None:
        b = self.b
        for i, row in enumerate(sums):
            entries = [self.entry(i, b.add(self.depth, self.rows[j])) for j in range(i + 1)]
            scale = self.spread(b.fdiv(_REAL(1.0), entries[i]))
            for v, total in enumerate(row):
                value = b.load(total)
                for j in range(i):
                    minus = self.spread(b.fneg(entries[j]))
                    value = b.call(self.fused, [minus, b.load(sums[j][v]), value])
                b.store(b.fmul(value, scale), total)


def _smaller(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


@intrinsic
def update_tile(
    typing: Any, out: Any, left: Any, right: Any, rows: Any, columns: Any, span: Any, mode: Any
) -> Any:
    """Combine out[rows, columns] with left[rows, span] @ right[span, columns].

    Each range is (start, stop), and is cut to the size of a tile. `SOLVE` subtracts, and then
    divides by the lower triangle of `left` that follows the span.
    """
    pair = types.UniTuple(types.int64, 2)
    signature = types.void(out, left, right, pair, pair, pair, types.int64)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_BYTES] * 3 + [_INT] * 8)
        function = cgutils.get_or_insert_function(builder.module, kind, "swath_update_tile")
        if function.is_declaration:
            function.linkage = "linkonce_odr"
            function.attributes.add("noinline")
            _Tile(function)
        (i, i_stop), (j, j_stop), (k, k_stop) = (
            cgutils.unpack_tuple(builder, bounds) for bounds in args[3:6]
        )
        corners, strides = [], []
        for n, corner in enumerate([(i, j), (i, k), (k, j)]):
            array = context.make_array(signature.args[n])(context, builder, args[n])
            steps = cgutils.unpack_tuple(builder, array.strides)
            offset = builder.add(*map(builder.mul, corner, steps))
            corners.append(builder.gep(builder.bitcast(array.data, _BYTES), [offset]))
            strides += steps if n == 1 else steps[:1]
        sizes = [builder.sub(k_stop, k), builder.sub(i_stop, i), builder.sub(j_stop, j)]
        builder.call(function, [*corners, *strides, *sizes, args[6]])

    return signature, generate


@intrinsic
def matrix(typing: Any, buffer: Any, start: Any, rows: Any, columns: Any) -> Any:
    """A row-major view of a flat buffer. All such views, sliced or transposed, are one type."""
    result = types.Array(types.float64, 2, "A")

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, args[0])
        view = context.make_array(result)(context, builder)
        data = builder.gep(source.data, [args[1]])
        strides = [builder.mul(args[3], _INT(8)), _INT(8)]
        context.populate_array(
            view, data=data, shape=args[2:], strides=strides, itemsize=8, meminfo=None
        )
        return view._getvalue()

    return result(buffer, types.int64, types.int64, types.int64), generate


@intrinsic
def line(typing: Any, array: Any, row: Any, start: Any) -> Any:
    """A pointer to array[row, start], through which a loop along the row can be vectorised."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, args[0])
        return cgutils.get_item_pointer(context, builder, signature.args[0], source, args[1:])

    return types.CPointer(types.float64)(array, types.int64, types.int64), generate


@intrinsic
def power_of_two(typing: Any, shifted: Any) -> Any:
    """2**k, for a number whose last bits hold the biased exponent k + 1023."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.shl(builder.bitcast(args[0], _INT), _INT(52)), _REAL)

    return types.float64(types.float64), generate
