"""Choosing a table's columns among all whose labels a vocabulary knows."""

import difflib
from collections.abc import Sequence

from tilegeo.errors import InputError
from tilegeo.formats.labels import BRACKETS, plain, read_label
from tilegeo.formats.vocabulary import (
    FLAG,
    PROJECTED,
    SURVEY_NAMES,
    UNITS,
    Sureness,
    Vocabulary,
    quantity_in,
)

_ANGLE_PARTS = {
    "minutes": {"min", "mins", "minute", "minutes"},
    "seconds": {"sec", "secs", "second", "seconds"},
    "hemisphere": {"hem", "hemi", "hemisphere", "dir", "direction", "ref", "ns", "ew"},
}
_NEVER_GUESSED = (
    "longitude",
    "latitude",
    "height",
    "value",
    "ellipsoidal_height",
    "orthometric_height",
)
"""Two columns that could equally be one of these stop the reading.

Of two sigmas neither is used, and of others the first.
"""
_MISSPELT = 0.8
"""The likeness from which an unknown label is taken for a slip of the pen."""


class UnclearColumns(InputError):
    """The user must say which column is which."""

    @classmethod
    def of(cls, problem: str, **example: str) -> "UnclearColumns":
        keys = ", ".join(f'{name} = "{label}"' for name, label in example.items())
        option = ",".join(f"{name}={label}" for name, label in example.items())
        return cls(
            f"{problem} Say which, such as by columns = {{ {keys} }} in a workflow, "
            f'or by --columns "{option}".'
        )


class SeveralValues(InputError):
    """More than one column could hold the values."""

    def __init__(self, message: str = "", labels: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.labels = list(labels)


def positions_of(vocabulary: Vocabulary, path: str, labels: Sequence[str]) -> dict[str, int]:
    """Where each column stands.

    An angle in several columns has further keys, such as "latitude minutes".
    """
    positions = _angle_parts(labels) if "latitude" in vocabulary.aliases else {}
    candidates: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        name = vocabulary.meaning(label)
        if name is not None and position not in positions.values():
            candidates.setdefault(name, []).append(position)
    for name, projected in PROJECTED.items():
        others = candidates.pop(projected, None)
        if others and (name not in candidates or projected in vocabulary.told):
            candidates[name] = others
    sigmas = candidates.pop("sigma", [])
    positions |= {
        name: _best(vocabulary, path, name, labels, own) for name, own in candidates.items()
    }
    values = labels[positions["value"]] if "value" in positions else ""
    positions |= _sigma_position(vocabulary, labels, sigmas, values)
    dates = [at for at, label in enumerate(labels) if plain(label) in ("date", "utc_date")]
    if dates and "time" in vocabulary.aliases:
        positions["time date" if "time" in positions else "time"] = dates[0]
    # Beside values that have a name, z is the height. Alone, it is the value.
    upwards = [at for at, label in enumerate(labels) if read_label(label).words == {"z"}]
    if (
        upwards
        and "height" in vocabulary.aliases
        and "value" in positions
        and upwards[0] not in positions.values()
    ):
        positions.setdefault("height", upwards[0])
    positions |= _survey_position(vocabulary, path, labels, has_track="track" in positions)
    if vocabulary.variable is not None and "value" not in positions:
        raise InputError(
            f"{path}: no column or variable {vocabulary.variable!r}. "
            f"It has: {', '.join(labels[:40])}."
        )
    if vocabulary.flag is not None and FLAG not in positions:
        raise InputError(
            f"{path}: no column {vocabulary.flag!r} for `flag`. It has: {', '.join(labels[:40])}."
        )
    _refuse_misspelling(vocabulary, path, labels, positions)
    return positions


def _sigma_position(
    vocabulary: Vocabulary, labels: Sequence[str], candidates: list[int], values: str
) -> dict[str, int]:
    """A sigma of the values has their kind of unit, and names nothing else as its subject."""
    of_values = read_label(vocabulary.as_told(values))
    units = {of_values.unit.base} if of_values.unit else _units_of(vocabulary, values)

    def fits(text: str) -> bool:
        label = read_label(text)
        is_theirs = label.subject <= of_values.words or vocabulary.is_named(text)
        named = quantity_in("_".join(sorted(label.subject)))
        is_theirs |= named in vocabulary.quantities and quantity_in(values) in (None, named)
        return is_theirs and (label.unit is None or not units or label.unit.base in units)

    sureness = {at: vocabulary.match(labels[at])[1] for at in candidates}
    fitting = [at for at in candidates if sureness[at] == Sureness.TOLD or fits(labels[at])]
    best = [at for at in fitting if sureness[at] == min(map(sureness.__getitem__, fitting))]
    is_sure = len({read_label(labels[at]).words for at in best}) == 1
    return {"sigma": best[0]} if is_sure else {}


def _units_of(vocabulary: Vocabulary, values: str) -> set[str]:
    named = quantity_in(values)
    names = [named] if named in vocabulary.quantities else vocabulary.quantities
    return {UNITS[name] for name in names if name in UNITS}


def _best(
    vocabulary: Vocabulary, path: str, name: str, labels: Sequence[str], candidates: list[int]
) -> int:
    """A proper name beats an alias, and that beats words.

    Of heights, the right kind comes before all that.
    """
    ellipsoidal = ("gravity_dist", "potential")
    wants_ellipsoidal = len(vocabulary.quantities) == 1 and vocabulary.quantities[0].startswith(
        ellipsoidal
    )

    def rank(position: int) -> tuple[int, ...]:
        label = read_label(labels[position])
        _, sureness = vocabulary.match(labels[position])
        if name != "height" or sureness == Sureness.TOLD:
            return sureness - Sureness.PROPER, "final" not in label.words
        wrong_kind = label.is_above_sea if wants_ellipsoidal else label.may_be_ellipsoidal
        wrong_symbol = label.symbol == ("H" if wants_ellipsoidal else "h")
        return wrong_kind, sureness, label.is_of_the_ground, wrong_symbol

    best = [position for position in candidates if rank(position) == min(map(rank, candidates))]
    rivals = [labels[position] for position in best]
    # The same thing in two units, or in degrees beside a text of degrees and minutes, is no
    # choice to make.
    have_same_words = len({read_label(label).words for label in rivals}) == 1
    is_one_thing = have_same_words and len(set(rivals)) > 1
    must_be_sure = name in _NEVER_GUESSED and name not in vocabulary.unneeded
    if len(rivals) > 1 and must_be_sure and not is_one_thing:
        each = "both" if len(rivals) == 2 else "each of"
        message = f"{path}: {each} {' and '.join(map(repr, rivals))} could be the {name}."
        if name == "value":
            raise SeveralValues(f"{message} Say which with `variable`.", rivals)
        raise UnclearColumns.of(message, **{name: rivals[0]})
    return best[0]


def _refuse_misspelling(
    vocabulary: Vocabulary, path: str, labels: Sequence[str], positions: dict[str, int]
) -> None:
    """An ignored "hieght" would put every point at height 0."""
    absent = [
        name
        for name in (*_NEVER_GUESSED, "sigma")
        if name in vocabulary.aliases and name not in (*positions, *vocabulary.unneeded)
    ]
    for label in labels:
        if vocabulary.meaning(label) is not None or plain(label) in ("weight", "eight", "value"):
            continue
        close = difflib.get_close_matches(plain(label), absent, n=1, cutoff=_MISSPELT)
        if close:
            raise InputError(
                f"{path}: is the column {label!r} meant to be {close[0]!r}? "
                "Rename it, or set `columns`."
            )


def _survey_position(
    vocabulary: Vocabulary, path: str, labels: Sequence[str], has_track: bool
) -> dict[str, int]:
    names = [plain(label) for label in labels]
    if vocabulary.survey is not None:
        if plain(vocabulary.survey) not in names:
            raise InputError(
                f"{path}: no column {vocabulary.survey!r} for `survey`. "
                f"It has: {', '.join(labels[:40])}."
            )
        return {"track": names.index(plain(vocabulary.survey))}
    if has_track or not vocabulary.finds_survey:
        return {}
    found = [name for name in SURVEY_NAMES if name in names]
    return {"track": names.index(found[0])} if found else {}


def _angle_parts(labels: Sequence[str]) -> dict[str, int]:
    """The columns of a coordinate's minutes, seconds or hemisphere, beside one of its degrees."""
    parts: dict[str, int] = {}
    for axis, letters in (("longitude", {"e", "w"}), ("latitude", {"n", "s"})):
        own = [position for position, label in enumerate(labels) if read_label(label).axis == axis]
        for position in own if len(own) > 1 else []:
            label = read_label(labels[position])
            words = (
                label.words
                | {label.unit_text.lower()}
                | {word.lower() for word in BRACKETS.findall(labels[position])}
            )
            # In lat_d, lat_m, lat_s, the letters are neither metres nor south.
            if "m" in words:
                words |= {"min"}
            elif "s" in words and f"{axis} minutes" in parts:
                words |= {"sec"}
            parts |= {
                f"{axis} {part}": position for part, cues in _ANGLE_PARTS.items() if words & cues
            }
        for position, text in enumerate(labels):
            if read_label(text).words in (letters, {"".join(sorted(letters))}):
                parts[f"{axis} hemisphere"] = position
    return parts
