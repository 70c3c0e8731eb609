"""Vector arithmetic for the tables' kernel.

The compiler does not find it across a look-up by itself.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
"""The elements that are evaluated side by side."""
_PATCHES, _ROWS, _PATCH, _T, _V, _FIRST = range(6)
"""The positions of the arguments of `evaluate_patches`."""
_QUAD = ir.VectorType(ir.DoubleType(), 4)
_WIDE = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)


@intrinsic
def evaluate_patches(
    _context: Any, patches: Any, rows: Any, patch: Any, t: Any, v: Any, first: Any
) -> Any:
    """Evaluate the patches of the `LANES` elements j from `first` on, in place.

        t[j] = Σ_p Σ_q patches[4 (rows × patch[j] + q) + p] t[j]^p v[j]^q

    p < 4, and q < `rows`, a literal 1 or 4. Each element's cubic in t is fetched whole. They are
    then transposed in the registers, and evaluated side by side.
    """
    if not isinstance(rows, types.IntegerLiteral):
        return None
    count = rows.literal_value

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address(argument: int, index: Any, kind: Any = None) -> Any:
            array_type = context.make_array(signature.args[argument])
            array = array_type(context, builder, values[argument])
            pointer = builder.gep(array.data, [index])
            return pointer if kind is None else builder.bitcast(pointer, kind)

        def shuffled(one: Any, other: Any, lanes: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(_LANE, len(lanes)), lanes)
            return builder.shuffle_vector(one, other, mask)

        def horner(terms: list[Any], x: Any) -> Any:
            total = terms[-1]
            for term in terms[-2::-1]:
                product = builder.fmul(total, x, flags=["contract"])
                total = builder.fadd(product, term, flags=["contract"])
            return total

        def cubic(lane: int) -> Any:
            j = builder.add(values[_FIRST], values[_FIRST].type(lane))
            number = builder.load(address(_PATCH, j))
            start = builder.mul(number, number.type(4 * count))
            places = (
                address(_PATCHES, builder.add(start, start.type(4 * q)), _QUAD.as_pointer())
                for q in range(count)
            )
            own_v = builder.load(address(_V, j))
            height = builder.insert_element(ir.Constant(_QUAD, None), own_v, _LANE(0))
            terms = [builder.load(one, align=8, typ=_QUAD) for one in places]
            return horner(terms, shuffled(height, height, [0] * 4))

        joined = [cubic(lane) for lane in range(LANES)]
        while len(joined) > 2:
            both = list(range(2 * joined[0].type.count))
            joined = [
                shuffled(one, other, both)
                for one, other in zip(joined[::2], joined[1::2], strict=True)
            ]
        powers = [shuffled(joined[0], joined[1], list(range(p, 4 * LANES, 4))) for p in range(4)]
        place = address(_T, values[_FIRST], _WIDE.as_pointer())
        builder.store(horner(powers, builder.load(place, align=8, typ=_WIDE)), place, align=8)
        return context.get_dummy_value()

    return types.void(patches, rows, patch, t, v, first), generate
