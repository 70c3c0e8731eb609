"""Global models that vary in time."""

from dataclasses import asdict
from datetime import date

import numpy as np
import pytest

import tilegeo
from tests import small
from tilegeo import InputError
from tilegeo.formats import icgem, model_cache


@pytest.mark.parametrize("intervals", [False, True])
def test_model_at_an_epoch(tmp_path, intervals):
    head = "earth_gravity_constant 3.986e14\nradius 6378136\nmax_degree 2\nerrors formal\n"
    span = "20000101.0000 20100101.0000" if intervals else ""
    rows = [
        f"gfct 2 0 -4D-4 0 0 0 {span or 20000101}",
        f"trnd 2 0 1e-6 0 0 0 {span}",
        f"asin 2 0 2e-7 0 0 0 {span} 1.0",
    ]
    rows += ["gfct 2 0 -5e-4 0 0 0 20100101.0000 20200101.0000"] * intervals + [
        "gfc 2 1 0 0 0 0",
        "gfc 2 2 0 0 0 0",
    ]
    (path := tmp_path / "model.gfc").write_text(
        head + "format icgem2.0\n" * intervals + "end_of_head\n" + "\n".join(rows)
    )
    assert tilegeo.read_icgem(path, epoch=2003.25).cosine[2, 0] == pytest.approx(
        -4e-4 + 3.25e-6 + 2e-7, abs=1e-12
    )
    if intervals:
        assert tilegeo.read_icgem(path, epoch=date(2015, 6, 1)).cosine[2, 0] == -5e-4
        with pytest.raises(InputError, match="outside the model's intervals"):
            tilegeo.read_icgem(path, epoch=1990)
    else:
        assert tilegeo.read_icgem(path).cosine[2, 0] == -4e-4


def test_large_model_is_parsed_once_for_each_content_and_degree(tmp_path, monkeypatch):
    parsed, parse, path = [], icgem._parsed, tmp_path / "model.gfc"
    first = small.model(tmp_path)
    monkeypatch.setenv("TILEGEO_CACHE", str(cache := tmp_path / "cache"))
    monkeypatch.setattr(model_cache, "WORTH_KEEPING", 0)
    monkeypatch.setattr(model_cache, "_MOST_MODELS", 4)
    monkeypatch.setattr(
        icgem, "_parsed", lambda *arguments: parsed.append(arguments) or parse(*arguments)
    )
    for _ in range(2):
        np.testing.assert_equal(asdict(icgem.read_icgem(path)), asdict(first))
    assert len(parsed) == 1
    next(cache.glob("*.npz")).write_bytes(b"PK damaged")
    np.testing.assert_equal(icgem.read_icgem(path).cosine, first.cosine)
    assert [icgem.read_icgem(path, degree).max_degree for degree in range(2, 8)] == [*range(2, 8)]
    assert len(list(cache.iterdir())) == 4
    path.write_text(path.read_text().replace("7.9e-07", "8.9e-07"))
    assert icgem.read_icgem(path, 7).cosine[4, 0] == 8.9e-7
