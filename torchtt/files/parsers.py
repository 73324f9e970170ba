"""Parse whole columns of text as numbers, booleans, dates or clock times.

A parser gives null where a cell does not fit. Its flag picks the second of two conventions: the decimal
comma, or the day before the month.
"""

import re
import unicodedata
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

MISSING = ["?", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "NaT", "\\N"]
MISSING += ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"]
# Among numbers or dates these can only be gaps; among words they may be categories.
GAPS = frozenset({marker.lower() for marker in MISSING} | {"", "none", "-nan", "n.a.", "-", "--", "–", "—", ".", ".."})
UNITS = "$€£¥₹%"

_CLOCK = (
    r"(?P<hours>\d{1,7}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[AaPp][Mm])?"
)
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august"]
_MONTHS += ["september", "october", "november", "december"]
_MONTH = rf"(?i:{'|'.join(name[:3] for name in _MONTHS)})[a-zA-Z]{{0,6}}\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d"
    rf"|\d\d?[- /]{_MONTH}[- /]\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
_ZONE = r"(?P<zone>Z|UTC|(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)"
_DATE = rf"(?P<day>{_DAY})(?:(?:T|,? +){_CLOCK} ?{_ZONE}?)?"
_DIGITS = r"(?:\d{1,3}(?:,\d\d)*(?P<group>[ '’.,])\d{3}(?:(?P=group)\d{3})*|\d+)(?!(?P=group))(?:[.,]\d*)?|[.,]\d+"
_SHAPES = {
    "number": re.compile(
        rf"\(?[-+−]?[{UNITS}]? ?-?(?:(?:{_DIGITS})(?:[eE][-+]?\d+)?|(?i:inf|infinity))(?: ?[{UNITS}])?[-)]?"
    ),
    "boolean": re.compile("true|false", re.IGNORECASE),
    "date": re.compile(_DATE),
    "clock": re.compile(f"-?{_CLOCK}"),
}


def kind_of(cell: str) -> str:
    """What one cell looks like: gap, number, boolean, date, clock or text."""
    if cell.lower() in GAPS:
        return "gap"
    return _shape_of(cell) if len(cell) < 400 else "text"


@lru_cache(maxsize=4096)
def _shape_of(cell: str) -> str:
    if re.fullmatch(r"((1\d\d|2[0-5]\d|\d\d?)(\.|$)){4}", cell):
        return "text"  # A network address, not billions with thousands points.
    plain = unicodedata.normalize("NFKC", cell)
    return next((kind for kind, shape in _SHAPES.items() if shape.fullmatch(plain)), "text")


def keep(cells: pa.Array, wanted: pa.Array) -> pa.Array:
    """The cells, with null where they are not wanted."""
    return cells if wanted.false_count == 0 else pc.if_else(wanted, cells, None)


def has(cells: pa.Array, pattern: str) -> bool:
    """Whether the regular expression is found in any cell."""
    return pc.match_substring_regex(cells, pattern).true_count > 0


def plain_numbers(cells: pa.Array, comma: bool) -> pa.Array:
    """Numbers respelled as a program would write them: no grouping, no unit, a point, a leading minus."""
    if not pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-")).false_count and not has(cells, "^--"):
        return cells
    mark, group = (",", "[. '’]") if comma else (r"\.", "[, '’]")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    number = rf"^-?(({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
    fits = pc.match_substring_regex(cells, number)
    if fits.false_count:
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
        cells = pc.replace_substring_regex(cells, rf"^([-+(]?)[{UNITS}] ?| ?[{UNITS}](\)?)$", r"\1\2")
        cells = pc.replace_substring_regex(cells, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
        cells = pc.replace_substring_regex(cells, r"^\+([^-])", r"\1")
        fits = pc.match_substring_regex(cells, number)
    cells = pc.replace_substring_regex(keep(cells, fits), group, "")
    return pc.replace_substring(cells, ",", ".") if comma else cells


def parse_numbers(cells: pa.Array, comma: bool) -> pa.Array:
    """Numbers as float64, correctly rounded."""
    if not (comma and pc.any(pc.match_substring(cells, ".")).as_py()):
        try:
            return (pc.replace_substring(cells, ",", ".") if comma else cells).cast("f8")
        except pa.ArrowInvalid:
            pass
    return plain_numbers(cells, comma).cast("f8")


def _parse_booleans(cells: pa.Array, _: bool) -> pa.Array:
    return pc.index_in(pc.ascii_lower(cells), pa.array(["false", "true"])).cast(pa.bool_())


def _parse_clocks(cells: pa.Array, _: bool) -> pa.Array:
    parts = pc.extract_regex(cells, f"^(?P<sign>-?){_CLOCK}$")
    return pc.multiply(_microseconds(parts), _sign(parts)).cast(pa.duration("us"))


def parse_dates(cells: pa.Array, day_first: bool, declared: bool = False) -> pa.Array:
    """Instants without a zone; those that name one are moved to UTC.

    Dates with points have the day first in nearly every country, so only a `declared` order can put their month first.
    """
    try:
        if pc.min(pc.binary_length(cells)).as_py() in range(10, 30):
            return cells.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        pass
    parts = pc.extract_regex(cells, f"^{_DATE}$")
    days = pc.struct_field(parts, "day").dictionary_encode()
    midnights = [_day(day, day_first or ("." in day and not declared)) for day in days.dictionary.to_pylist()]
    midnight = pa.array(midnights, pa.timestamp("us"))
    offset = pc.add(pc.multiply(_integers(parts, "zone_hours"), 60), _integers(parts, "zone_minutes"))
    time = _microseconds(parts)
    time = keep(time, pc.less_equal(time, 86_400_000_000))
    time = pc.subtract(time, pc.multiply(pc.multiply(offset, 60_000_000), _sign(parts)))
    return pc.add(midnight.take(days.indices), time.cast(pa.duration("us")))


def _day(text: str, day_first: bool) -> datetime | None:
    first, second, third = re.split(r"[-/., ]+", text)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif second.isalpha() or (first.isdigit() and day_first):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    if month.isalpha():
        named = (str(number) for number, name in enumerate(_MONTHS, 1) if name.startswith(month.lower()))
        month = next(named, "0")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return datetime(century + int(year), int(month), int(day))
    except ValueError:
        return None


def clock_text(duration: timedelta) -> str:
    """A duration as hours:minutes:seconds, which reads back as a clock time."""
    seconds, fraction = divmod(abs(duration) // timedelta(microseconds=1), 1_000_000)
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return ("-" if duration < timedelta(0) else "") + text + (f".{fraction:06}" if fraction else "")


def names_a_zone(cells: pa.Array) -> bool:
    """Whether any of these dates carries a time zone."""
    return has(cells, f"{_CLOCK} ?{_ZONE}$")


def _integers(parts: pa.StructArray, name: str) -> pa.Array:
    return pc.utf8_lpad(pc.struct_field(parts, name), 1, "0").cast("i8")


def _sign(parts: pa.StructArray) -> pa.Array:
    return pc.if_else(pc.equal(pc.struct_field(parts, "sign"), "-"), -1, 1)


def _microseconds(parts: pa.StructArray) -> pa.Array:
    hours, half = _integers(parts, "hours"), pc.ascii_lower(pc.struct_field(parts, "half"))
    hours = pc.if_else(pc.and_(pc.equal(half, "am"), pc.equal(hours, 12)), 0, hours)
    hours = pc.if_else(pc.and_(pc.equal(half, "pm"), pc.less(hours, 12)), pc.add(hours, 12), hours)
    minutes = pc.add(pc.multiply(hours, 60), _integers(parts, "minutes"))
    seconds = pc.add(pc.multiply(minutes, 60), _integers(parts, "seconds"))
    fraction = pc.utf8_slice_codeunits(pc.utf8_rpad(pc.struct_field(parts, "fraction"), 6, "0"), 0, 6)
    return pc.add(pc.multiply(seconds, 1_000_000), fraction.cast("i8"))


PARSERS: dict[str, Callable[[pa.Array, bool], pa.Array]] = {
    "number": parse_numbers,
    "boolean": _parse_booleans,
    "date": parse_dates,
    "clock": _parse_clocks,
}
