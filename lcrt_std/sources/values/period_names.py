"""The ways to read a set of period names as points in time."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime
from itertools import pairwise
from typing import Any

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
BEFORE = {"baseline", "base", "bl", "pre", "before", "pretest", "pre-test", "pre-intervention"}
AFTER = {"post", "after", "posttest", "post-test", "post-intervention", "follow-up", "followup", "follow up", "endline"}
DAYS_IN = {"day": 1, "week": 7, "wk": 7, "month": 30.4375, "mo": 30.4375, "year": 365.25, "yr": 365.25}
NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
# What follows the number in 1-baseline, but not in 6-week.
NUMBERED_WORD = rf"(?:[.):_-]| -) ?(?!{'|'.join(DAYS_IN)})[^\W\d]{{3}}"
DAY_ORDERS = ("ymd", "dmy", "mdy")
Keys = list[Any]


def readings(names: Sequence[str]) -> list[Keys]:
    """A sort key for each of the lower-case `names`, in every reading of the first kind that fits them all."""
    for kind in (_numbers, _timestamps, _dates, _parts_of_years, _durations, _counted, _before_and_after):
        if found := [keys for keys in kind(names) if None not in keys]:
            return found
    return []


def months_alone(names: Sequence[str]) -> tuple[Keys, bool] | None:
    """Keys for month names without a year, and whether it is clear which came first."""
    months = [_month(name.rstrip(".")) for name in names]
    if None in months:
        return None
    ordered = sorted({month for month in months if month})
    gaps = {month: (month - previous) % 12 for previous, month in pairwise([ordered[-1], *ordered])}
    first = max(gaps, key=gaps.__getitem__)
    steps = [gap for month, gap in gaps.items() if month != first]
    clear = gaps[first] > 6 or (len(set(steps)) == 1 and gaps[first] > steps[0] and len(steps) > 1)
    return [(month - (first if clear else 1)) % 12 for month in months if month], clear


def first_days(names: Sequence[str]) -> list[dict[str, date]]:
    """The day on which each lower-case name begins, in each order of day, month and year that fits it."""
    # Nov-21 is a month only where the periods' order takes it for one.
    short = [name for name in names if re.fullmatch(r"[a-z]+\W*\d\d|\d\d\W*[a-z]+", name)]
    short = [name for name in short if any(map(_month, _parts(name)))]
    found = [keys for keys in _dates(short) if None not in keys] if short else []
    months = dict(zip(short, found[0])) if len(found) == 1 else {}
    return [dict.fromkeys(DAY_ORDERS, months[name]) if name in months else _first_days(name) for name in names]


def is_numeral(name: str) -> bool:
    """But not 11.2021, which is a month."""
    return bool(re.fullmatch(NUMBER, name.strip())) and not re.fullmatch(r"\d\d?\.(19|20)\d\d", name)


def is_date(name: str) -> bool:
    """Whether it is a day, with or without a time, or a week, month or quarter of some year."""
    return not is_numeral(name) and bool(first_days([re.sub(r",?[ t:]\d\d?:\d\d.*", "", name.lower().strip())])[0])


def names_a_day(name: str) -> bool:
    """Of a date: that it is not a longer span."""
    return bool(re.fullmatch(r"\d{8}", name)) or (
        len(_parts(name)) > 2 and next(_parts_of_years([name]), [None]) == [None]
    )


def _first_days(name: str) -> dict[str, date]:
    parts = _parts(name)
    has_long_year = any(re.fullmatch(r"\d{4}", part) for part in parts)
    days: list[date | None] = []
    if re.fullmatch(r"(19|20)\d{6}", name):
        days = [_date({"y": name[:4], "m": name[4:6], "d": name[6:]})]
    elif re.fullmatch(r"(19|20)\d\d", name):
        days = [date(int(name), 1, 1)]
    elif (part := next(_parts_of_years([name]), [None])[0]) and "fy" not in name:
        days = [_start_of(re.findall("[qhwm]", name)[0], *part)]
    elif len(parts) == 2 and re.search(r"(?<!\d)(19|20)\d\d(?!\d)", name):
        days = [_date({"d": "1"} | dict(zip(order, parts))) for order in ("my", "ym")]
    elif len(parts) == 3:
        fits = {order: day for order in DAY_ORDERS if (day := _date(dict(zip(order, parts))))}
        # 2021-03-15 and 15 Mar 2021 say nothing of how the other values are ordered.
        if not (has_long_year and (len(parts[0]) == 4 or not all(map(str.isdecimal, parts)))):
            return fits
        days = list(fits.values())
    return next((dict.fromkeys(DAY_ORDERS, day) for day in days if day), {})


def _start_of(unit: str, year: int, part: int) -> date | None:
    try:
        if unit == "w":
            return date.fromisocalendar(year, part, 1)
        return date(year, (part - 1) * {"m": 1, "q": 3, "h": 6}[unit] + 1, 1)
    except ValueError:
        return None


def _parts(name: str) -> list[str]:
    plain = re.sub(r"[ t]0?0:00(:00)?$| 12:00(:00)? am$|(?<=\d)(st|nd|rd|th)\b", "", name)
    return re.findall(r"\d+|[^\W\d]+", plain)


def _month(word: str) -> int | None:
    return next((at for at, month in enumerate(MONTHS, 1) if len(word) > 2 and month.startswith(word)), None)


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < 69 else 1900)


def _numbers(names: Sequence[str]) -> Iterator[Keys]:
    if not all(re.fullmatch(NUMBER, name) for name in names) or all(re.fullmatch(r"\d\d?\.\d{4}", n) for n in names):
        return
    yield [int(name) if name.isdecimal() else float(name.replace(",", ".")) for name in names]
    if all(re.fullmatch(r"\d+\.\d+", name) for name in names):
        yield [tuple(map(int, name.split("."))) for name in names]


def _timestamps(names: Sequence[str]) -> Iterator[Keys]:
    try:
        moments = [datetime.fromisoformat(name.upper().removesuffix(" UTC")) for name in names]
    except ValueError:
        return
    yield [moment if moment.tzinfo else moment.replace(tzinfo=UTC) for moment in moments]


def _dates(names: Sequence[str]) -> Iterator[Keys]:
    split = [_parts(name) for name in names]
    for order in DAY_ORDERS:
        yield [_date(dict(zip(order, parts))) if len(parts) == 3 else None for parts in split]
    if not all(len(parts) == 2 for parts in split):
        return
    # Nov-21 is a month of 2021 if the periods then follow one another; otherwise it may be a day.
    with_years, with_days = (
        [
            [_date({"y": "2000", "d": "1"} | dict(zip(order, parts))) for parts in split]
            for order in (f"m{other}", f"{other}m")
        ]
        for other in "yd"
    )
    yield from with_years
    if all(any(part.isalpha() for part in parts) for parts in split):
        for days in with_years:
            if None not in days and all((b - a).days <= 366 for a, b in pairwise(sorted(days))):  # type: ignore[type-var, operator]
                return
    yield from with_days


def _date(parts: dict[str, str]) -> date | None:
    year, month, day = parts["y"], parts["m"], parts["d"]
    try:
        number = int(month) if month.isdecimal() else _month(month) or 0
        return date(_year(year), number, int(day)) if len(year) in (2, 4) and len(day) < 3 else None
    except ValueError:
        return None


def _parts_of_years(names: Sequence[str]) -> Iterator[Keys]:
    """2015Q4, Q4 2015, 4Q15, H1 2020, week 3 2021."""
    unit, year = r"(?:q|qtr|quarter|h|w|wk|week|m|month)", r"(?:fy ?)?'?(?P<year>\d{4}|\d\d)"
    forms = (
        rf"{year}[ ./_-]*{unit} ?(?P<part>\d\d?)",
        rf"{unit} ?(?P<part>\d\d?)[ ,./_-]+{year}",
        rf"(?P<part>\d)(?:st|nd|rd|th)? ?(?:q|qtr|quarter|h)[ ./_-]*{year}",
    )
    found = [next(filter(None, (re.fullmatch(form, name) for form in forms)), None) for name in names]
    if len({"".join(re.findall("[qhwm]", name)[:1]) for name in names}) == 1:
        yield [match and (_year(match["year"]), int(match["part"])) for match in found]


def _durations(names: Sequence[str]) -> Iterator[Keys]:
    """6 weeks, 3 months, year 1."""
    units = "|".join(DAYS_IN)
    forms = (rf"(?P<count>{NUMBER})[ -]?(?P<unit>{units})s?", rf"(?P<unit>{units})s? ?(?P<count>{NUMBER})")
    found = [next(filter(None, (re.fullmatch(form, name) for form in forms)), None) for name in names]
    if len({match["unit"] for match in found if match}) > 1:
        yield [match and float(match["count"].replace(",", ".")) * DAYS_IN[match["unit"]] for match in found]


def _counted(names: Sequence[str]) -> Iterator[Keys]:
    """The same words around different numbers: P1 to P12, T-1 to T3, Y1Q4, 1-pre and 2-post."""
    names = [re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=day|eek|nth|ear)s\b", "", name) for name in names]
    # A hyphen that every name has may be a minus or a dash, unless it directly follows a letter.
    dashed = all(re.search(r"[^\W\d]-\d", name) for name in names)
    single = [re.fullmatch(rf"(\D*?)({'' if dashed else '[+-]?'}\d+(?:\.\d+)?)(\D*)", name) for name in names]
    if all(single):
        matched = [match for match in single if match]
        if len({(match[1].strip(" _"), match[3].strip(" _")) for match in matched}) == 1:
            yield [float(match[2]) for match in matched]
            if all(re.fullmatch(r"\d+\.\d+", match[2]) for match in matched):
                yield [tuple(map(int, match[2].split("."))) for match in matched]
        elif all(not match[1] and re.match(NUMBERED_WORD, match[3]) for match in matched):
            yield [float(match[2]) for match in matched]
        return
    if len({re.sub(r"\d+", "0", name) for name in names}) > 1 or not re.search(r"\d", names[0]):
        return
    numbers = [tuple(map(int, re.findall(r"\d+", name))) for name in names]
    yield numbers
    if not re.match(r"(?:fy ?)?(?:19|20)\d\d(?!\d)|y(?:ear|r)? ?\d", names[0]) or len(numbers[0]) > 2:
        # Nothing says which number counts the longer spans.
        yield from ([(each[at], each) for each in numbers] for at in range(len(numbers[0])))


def _before_and_after(names: Sequence[str]) -> Iterator[Keys]:
    middle = [name for name in names if name not in BEFORE | AFTER]
    if len(middle) == len(names) or any(re.search(r"(?<!\w)-\d", name) for name in middle):
        return
    if any(name in AFTER for name in names) and middle not in ([], ["midline"], ["mid"], ["during"]):
        return
    for keys in readings(middle) if len(middle) > 1 else [[0] * len(middle)]:
        rank = dict(zip(middle, keys))
        if len(middle) != 1 or re.search(r"\d|^mid|^during", middle[0]):
            yield [(0,) if name in BEFORE else (2,) if name in AFTER else (1, rank[name]) for name in names]
