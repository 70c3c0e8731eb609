"""Four-wide vector arithmetic for the tables' kernel. The compiler does not find it across a patch by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_QUAD = ir.VectorType(ir.DoubleType(), 4)


@intrinsic
def blend_patch(_context: Any, patches: Any, patch: Any, rows: Any, x: Any, out: Any, position: Any) -> Any:
    """out[4 position + p] = Σ_q patches[4 (rows × patch + q) + p] x^q, for p < 4 and q < rows, a literal 1 or 4."""
    if not isinstance(rows, types.IntegerLiteral):
        return None
    count = rows.literal_value

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def quad(argument: int, index: Any) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
            return builder.bitcast(builder.gep(data, [builder.mul(index, index.type(4))]), _QUAD.as_pointer())

        def row(number: int) -> Any:
            index = builder.add(builder.mul(values[1], values[1].type(count)), values[1].type(number))
            return builder.load(quad(0, index), align=8, typ=_QUAD)

        spread = ir.Constant(_QUAD, None)
        for lane in range(4):
            spread = builder.insert_element(spread, values[3], ir.IntType(32)(lane))
        total = row(count - 1)
        for number in range(count - 2, -1, -1):
            total = builder.fadd(builder.fmul(total, spread, flags=["contract"]), row(number), flags=["contract"])
        builder.store(total, quad(4, values[5]), align=8)
        return context.get_dummy_value()

    return types.void(patches, patch, rows, x, out, position), generate
