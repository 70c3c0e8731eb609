"""Vector arithmetic for the tables' kernel.

The compiler does not find it across a look-up by itself.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
_QUAD = ir.VectorType(ir.DoubleType(), 4)
_WIDE = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)


@intrinsic
def evaluate_patches(
    _context: Any, patches: Any, rows: Any, patch: Any, t: Any, v: Any, first: Any
) -> Any:
    """t[j] = Σ_p Σ_q patches[4 (rows × patch[j] + q) + p] t[j]^p v[j]^q for the `LANES` elements j
    from `first` on.

    p < 4, and q < `rows`, a literal 1 or 4. Each element's cubic in t is fetched whole. They are
    then transposed in the registers, and evaluated side by side.
    """
    if not isinstance(rows, types.IntegerLiteral):
        return None
    count = rows.literal_value

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address(argument: int, index: Any, kind: Any = None) -> Any:
            data = context.make_array(signature.args[argument])(
                context, builder, values[argument]
            ).data
            return (
                builder.gep(data, [index])
                if kind is None
                else builder.bitcast(address(argument, index), kind)
            )

        def shuffled(one: Any, other: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(
                one, other, ir.Constant(ir.VectorType(_LANE, len(lanes)), lanes)
            )

        def horner(terms: list[Any], x: Any) -> Any:
            total = terms[-1]
            for term in terms[-2::-1]:
                total = builder.fadd(
                    builder.fmul(total, x, flags=["contract"]), term, flags=["contract"]
                )
            return total

        def cubic(lane: int) -> Any:
            j = builder.add(values[5], values[5].type(lane))
            start = builder.mul(number := builder.load(address(2, j)), number.type(4 * count))
            places = (
                address(0, builder.add(start, start.type(4 * q)), _QUAD.as_pointer())
                for q in range(count)
            )
            height = builder.insert_element(
                ir.Constant(_QUAD, None), builder.load(address(4, j)), _LANE(0)
            )
            return horner(
                [builder.load(one, align=8, typ=_QUAD) for one in places],
                shuffled(height, height, [0] * 4),
            )

        joined = [cubic(lane) for lane in range(LANES)]
        while len(joined) > 2:
            both = list(range(2 * joined[0].type.count))
            joined = [
                shuffled(one, other, both)
                for one, other in zip(joined[::2], joined[1::2], strict=True)
            ]
        powers = [shuffled(joined[0], joined[1], list(range(p, 4 * LANES, 4))) for p in range(4)]
        place = address(3, values[5], _WIDE.as_pointer())
        builder.store(horner(powers, builder.load(place, align=8, typ=_WIDE)), place, align=8)
        return context.get_dummy_value()

    return types.void(patches, rows, patch, t, v, first), generate
