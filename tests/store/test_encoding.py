from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.store.encoding import decode, digest, encode


@dataclass
class Inner:
    values: np.ndarray
    names: tuple[str, ...]


@dataclass
class Outer:
    parts: list[Inner]
    maybe: Inner | None
    tables: dict[str, pd.DataFrame]
    count: int = 0


def test_nested_values_come_back_with_their_types():
    inner = Inner(np.arange(6.0).reshape(2, 3), ("a", "é"))
    table = pd.DataFrame({"n": [1, 2], "name": ["x", "yz"]})
    back = decode(encode(Outer([inner], inner, {"one": table}, np.int64(3))), Outer)
    for one in (back.parts[0], back.maybe):
        np.testing.assert_array_equal(one.values, inner.values)
        assert one.names == inner.names
    assert back.tables["one"].to_dict("list") == table.to_dict("list")
    assert back.count == 3
    assert decode(encode(Outer([], None, {})), Outer) == Outer([], None, {})


def test_arrays_of_any_type_and_order_come_back_writable():
    grid = np.arange(12.0).reshape(3, 4)
    arrays = [np.array([True]), grid.T, np.empty((0, 3)), np.array(["é", "xy"]), np.array(2, "i1")]
    for given in (arrays, arrays[2:3]):
        for one, back in zip(given, decode(encode(given), list[np.ndarray]), strict=True):
            np.testing.assert_array_equal(back, one, strict=True)
            assert back.flags.writeable
            assert back.flags.aligned


def test_digest_tells_values_and_shapes_apart():
    values = np.arange(6.0)
    assert digest(values) == digest(values.copy())
    others = [digest(values.reshape(2, 3)), digest(values + 1e-12), digest(values, "x")]
    assert len({digest(values), *others}) == 4
