"""Two-valued columns as 0 and 1, however they are spelled."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw

from lcrt_std.errors import DataError, label, listing
from lcrt_std.sources.table import Table
from lcrt_std.sources.values import spelling, wording
from lcrt_std.sources.values.labels import code_of, with_label

YES = frozenset({"1", *spelling.TRUE, *spelling.TREATED})
NO = frozenset({"0", *spelling.FALSE, *spelling.CONTROL})
MOST_SPELLINGS = 12


@dataclass(frozen=True)
class Coding:
    """The values of a column that mean 1, and those that mean 0."""

    ones: tuple[Any, ...]
    zeros: tuple[Any, ...]

    def describe(self) -> str:
        return f"{listing(self.ones)} = 1, {listing(self.zeros)} = 0"

    def joined_with(self, other: "Coding", is_named: bool) -> "Coding | None":
        """Of two parts of one table, or None if together they hold more than two arms or outcomes.

        `is_named` says that the user named the value that is 1.
        """
        ones, zeros = (
            tuple(dict.fromkeys(map(label, a + b))) for a, b in ((self.ones, other.ones), (self.zeros, other.zeros))
        )
        one, zero = ({_folded(value) for value in values} for values in (ones, zeros))
        if is_named:
            is_pair = len(one) <= 1 and len(zero) <= 1
        else:
            is_pair = len(one.intersection(spelling.TREATED)) <= 1 and len(zero.intersection(spelling.CONTROL)) <= 1
        return Coding(ones, zeros) if is_pair and not one & zero else None


@dataclass(frozen=True)
class BinaryColumn:
    """`value` is a double. Numbers pass through unchecked, for the scan to refuse any but 0 and 1."""

    value: nw.Expr
    ones: tuple[Any, ...]
    zeros: tuple[Any, ...]

    @property
    def coding(self) -> Coding:
        return Coding(self.ones, self.zeros)


def binary_coding(table: Table, name: str, positive: Any, option: str | None, may_lack: bool = False) -> BinaryColumn:
    """`positive` is the value the user named as 1, with the argument `option`, or None. The table `may_lack` it."""
    column, kind = table.column(name), table.kinds[name]
    meanings = table.value_labels.get(name, {})

    def shown(value: Any) -> Any:
        return with_label(value, meanings)

    if positive is None and kind == "number":
        _check_assumed(table, name, [1], [0], option)
        return BinaryColumn(column.cast(nw.Float64), (shown(1),), (shown(0),))
    if positive is None and kind == "boolean":
        _check_assumed(table, name, [True], [False], option)
        return BinaryColumn(column.cast(nw.Int32).cast(nw.Float64), (shown(True),), (shown(False),))
    values = table.distinct(name, MOST_SPELLINGS + 1)
    spellings = {_folded(value) for value in values}
    held = f"Column {name!r} holds {listing([repr(v) if isinstance(v, str) else shown(v) for v in values])}."
    if positive is None:
        ones = [value for value in values if _folded(value) in YES]
        # "Intervention" beside "Treatment" may be two arms.
        arms = max(len(spellings.intersection(words)) for words in (spelling.TREATED, spelling.CONTROL))
        if not spellings <= YES | NO or arms > 1 or len(values) > MOST_SPELLINGS:
            remedy = f"Say which value is 1 with {option}= (--{option})." if option else "Recode it as 0 and 1."
            raise DataError(f"{held} {remedy}")
        _check_assumed(table, name, ones, [value for value in values if value not in ones], option)
    else:
        wanted = _folded(positive)
        ones = [value for value in values if _folded(value) == wanted]
        if ones and option == "treated":
            _check_named_code(table, name, ones, [value for value in values if value not in ones])
        ones = ones or [value for value in values if _is_called(meanings.get(code_of(value)), wanted)]
        if kind == "boolean" and wanted in YES | NO:
            ones = [value for value in values if value == (wanted in YES)]
        if not ones and values and not (may_lack and len(spellings) == 1):
            raise DataError(f"{held} None is {option}={positive!r}; name one of them.")
        if len(spellings) > 2 or len(values) > MOST_SPELLINGS:
            raise DataError(f"{held} It must have two values; recode it, or keep two with a filter.")
    is_one = nw.any_horizontal(*(column == nw.lit(one) for one in ones), ignore_nulls=False) if ones else None
    value = (column != column if is_one is None else is_one).cast(nw.Int32).cast(nw.Float64)
    return BinaryColumn(value, tuple(map(shown, ones)), tuple(shown(value) for value in values if value not in ones))


def _is_called(text: str | None, wanted: str) -> bool:
    """ "Control" also names the label "1. Control"."""
    return text is not None and wanted in (_folded(text), re.sub(r"^\W*\d+\W+", "", _folded(text)))


def _senses(table: Table, name: str, ones: Sequence[Any], zeros: Sequence[Any], option: str | None) -> tuple[int, int]:
    """What the labels say of the value taken as 1, and of the value taken as 0."""
    labels = table.value_labels.get(name, {})
    one, zero = (labels.get(code_of(values[0]), "") if values else "" for values in (ones, zeros))
    if option == "treated":
        return wording.arm_senses(one, zero)
    return wording.event_sense(one), wording.event_sense(zero)


def _check_assumed(table: Table, name: str, ones: Sequence[Any], zeros: Sequence[Any], option: str | None) -> None:
    """Labels that plainly contradict the usual coding are an error, and those that leave a doubt a warning."""
    labels = table.value_labels.get(name, {})
    labelled = [value for value in (*zeros, *ones) if code_of(value) in labels]
    if not labelled:
        return
    one, zero = _senses(table, name, ones, zeros, option)
    is_recoded = name in table.recoded
    verb = "is derived from codes whose labels make it" if is_recoded else "is labelled"
    said = f"Column {name!r} {verb} {listing([with_label(value, labels) for value in labelled])}"
    remedy = f"Say which is meant as 1 with {option}= (--{option})." if option else "Recode it."
    # Either of "alive" and "dead" may be the event, so for outcomes two hints are not enough.
    is_clear = wording.shows(zero, one) and (option == "treated" or wording.CLEAR in (zero, -one))
    if is_recoded:
        # Turning yes into no may be the purpose of an expression, but turning controls into the treated is not.
        is_clear &= option == "treated" and any(wording.names_an_arm(labels[code_of(value)]) for value in labelled)
    if is_clear:
        raise DataError(f"{said}, the reverse of the usual. {remedy}")
    if one < zero and option:
        table.notes.warn(f"{said}, which may be the reverse of what is meant, and is used as it is. {remedy}")
    elif option == "treated" and not is_recoded and not wording.shows(one, zero):
        table.notes.warn(f"{said}, which does not show that {listing(ones)} is the treated arm, as assumed. {remedy}")


def _check_named_code(table: Table, name: str, ones: Sequence[Any], zeros: Sequence[Any]) -> None:
    one, zero = _senses(table, name, ones, zeros, "treated")
    if one < zero and name not in table.recoded:
        labels = table.value_labels[name]
        treated, control = (listing([with_label(value, labels) for value in values]) for values in (ones, zeros))
        table.notes.warn(
            f"As treated= says, {treated} of column {name!r} is compared with {control}, although the labels suggest "
            "the reverse. If that is meant, name the treated value by its label."
        )


def _folded(value: Any) -> str:
    return re.sub(r"^(-?\d+)\.0+$", r"\1", spelling.folded(label(value)))
