"""The fast parser must read untidy tables as the careful one does, and take on the common kinds of
untidiness.
"""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tilegeo
from tilegeo.formats import lines
from tilegeo.formats.tables import TableReader

NAMES = [
    "A1",
    '"B 2"',
    '"Ponta Grossa, PR"',
    '"the ""old"" one"',
    "Sumaré",
    "NA",
    "",
    '""',
    '" C "',
    "007",
]
VALUES = ["1.5", '"2.5"', "-3", "NaN", "nan", "NA", "", " 4e1"]
ODD_NAMES = ['"two\nlines"', '5"', 'a"b"c', '"open', '"a"b', "Total", "#3", "x{0}y", '"#"', "'q'"]
ODD_VALUES = ["n/a", "1{0}", '"1{0}5"', "x", "inf", '"', "2 # doubtful"]
ODD_LINES = [
    "",
    "{0}{0}{0}",
    '""{0}""{0}""{0}""',
    "A{0}10",
    "A{0}10{0}40",
    "track{0}longitude{0}latitude{0}value",
]


def written(path, rows, separator):
    plain = [f"S{number}{{0}}10.{number}{{0}}40.5{{0}}7.25" for number in range(30)]
    path.write_text(
        "\n".join(["track{0}longitude{0}latitude{0}value", *plain, *rows]).format(separator),
        "utf-8",
    )
    return path


def outcome(path):
    try:
        table = tilegeo.read_table(path, quantity="gravity_anomaly")
    except tilegeo.InputError as error:
        return str(error)
    return table.astype(object).where(table.notna(), None).to_dict(), table.attrs


def rows_of(names, values):
    return st.builds(
        "{}{{0}}11.5{{0}}41{{0}}{}".format, st.sampled_from(names), st.sampled_from(values)
    )


@settings(max_examples=250)
@given(
    st.lists(rows_of(NAMES, VALUES), max_size=4),
    st.lists(
        rows_of(ODD_NAMES, VALUES) | rows_of(NAMES, ODD_VALUES) | st.sampled_from(ODD_LINES),
        max_size=1,
    ),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from([150, 1 << 20]),
)
def test_both_parsers_agree(tmp_path_factory, usual, odd, separator, characters):
    path = written(
        tmp_path_factory.getbasetemp() / "untidy.txt", [*usual[:2], *odd, *usual[2:]], separator
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "_CHARACTERS_AT_ONCE", characters)
        fast = outcome(path)
        patch.setattr(TableReader, "_quickly", lambda *_: None)
        assert fast == outcome(path)


def test_quoted_names_and_gaps_do_not_need_the_careful_parser(tmp_path, monkeypatch):
    rows = [f"{name}{{0}}11.5{{0}}41{{0}}{value}" for name in NAMES for value in VALUES]
    monkeypatch.delattr(TableReader, "_with_care")
    table = tilegeo.read_table(
        written(tmp_path / "survey.csv", rows, ","), quantity="gravity_anomaly"
    )
    assert {"Ponta Grossa, PR", 'the "old" one', "NA", "007"} <= set(table["track"])
    assert pd.isna(table["value"]).sum() == 4 * len(NAMES)
