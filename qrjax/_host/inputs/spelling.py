"""Numbers, durations, sides and lists as people type them.

Text that can be read in two ways is refused, and never guessed at.
"""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Misspelt(ValueError):
    """Text cannot be read. The message, if there is one, continues a sentence about that text."""


def by_spelling(spellings: Mapping[T, str]) -> dict[str, T]:
    """Look values up by any of their spellings, which are given with spaces between them.

    >>> by_spelling({1: "yes y", 0: "no"})
    {'yes': 1, 'y': 1, 'no': 0}
    """
    return {word: value for value, words in spellings.items() for word in words.split()}


def normalise(text: str) -> str:
    """Put text in lower case, with one kind of digit, space, minus and micro sign."""
    if not text.isascii():
        # A superscript stays one, or else 10³ would become 103.
        text = "".join(c if c in "¹²³" else unicodedata.normalize("NFKC", c) for c in text)
        text = unicodedata.normalize("NFC", text)
        text = re.sub("[−–—‐]", "-", text)
        text = re.sub("[\u200b-\u200f\ufeff]", "", text)  # these have no width
    return " ".join(text.casefold().split())


# Numbers

_DIGITS = r"[\d.,](?:[\d.,_'’ ]*[\d.])?(?:e[-+]?\d{1,3})?"
_PYTHON_NUMBER = r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)(e[-+]?\d{1,3})?"

# The power of ten that each suffix stands for.
_MULTIPLES = {"": 0} | by_spelling({3: "k thousand", 6: "mn million", 9: "bn billion"})
_COUNT_MULTIPLES = by_spelling({6: "m mm", 9: "b"})  # elsewhere, an m may be minutes
_RATIO_MULTIPLES = by_spelling({-2: "% percent pct", -4: "bp bps"})


class Quantity(NamedTuple):
    digits: str
    """With any sign, marks and exponent."""
    unit: str
    """Whatever follows the digits."""


def split_unit(text: str) -> Quantity:
    """Split normalised text such as "-1,500 ms" where its digits end."""
    match = re.fullmatch(rf"([-+]?{_DIGITS}) ?(\D*)", text)
    if not match:
        raise Misspelt
    return Quantity(digits=match[1], unit=match[2])


def read_digits(digits: str, decimal_mark: str) -> Decimal | None:
    """Read a number with that decimal mark, or give None if it cannot have that mark.

    >>> read_digits("1.234,5", ","), read_digits("1 234.5", "."), read_digits("12,34", ".")
    (Decimal('1234.5'), Decimal('1234.5'), None)
    """
    other_mark = "," if decimal_mark == "." else "."
    in_threes = rf"[-+]?[1-9]\d{{0,2}}(?P<separator>[{other_mark}'’ ])\d{{3}}(\1\d{{3}})*(?!\d)"
    grouped = re.match(in_threes, digits)
    if grouped:
        digits = grouped[0].replace(grouped["separator"], "") + digits[grouped.end() :]
    if other_mark in digits:
        return None
    digits = digits.replace(decimal_mark, ".")
    return Decimal(digits) if re.fullmatch(_PYTHON_NUMBER, digits) else None


def reads_two_ways(digits: str) -> bool:
    """Tell whether a number's one mark may be a decimal mark or set off thousands, as in 1.500."""
    return bool(re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", digits))


def read_number(text: str, *, whole: bool = False, ratio: bool = False) -> Decimal:
    """Read a number with a decimal point, and with any suffix such as k.

    A count of `whole` things may end in M. Only a `ratio` may be in percent, since 2% of a fee
    or of a tick would be taken for 0.02.

    >>> [float(read_number(x, ratio=True)) for x in ("50,000", "50k", "5e4", "10%")]
    [50000.0, 50000.0, 50000.0, 0.1]
    """
    digits, unit = split_unit(normalise(text))
    powers = dict(_MULTIPLES)
    if whole:
        powers |= _COUNT_MULTIPLES
    if ratio:
        powers |= _RATIO_MULTIPLES
    elif unit in _RATIO_MULTIPLES:
        raise Misspelt("is a share of something, and this is an amount. Give it as a plain number.")
    if unit not in powers:
        raise Misspelt
    if whole and not unit and "." in digits and reads_two_ways(digits):
        raise _two_ways(digits.replace(".", ""), digits.rstrip("0").rstrip("."))
    return _read_typed_digits(digits, unit).scaleb(powers[unit])


def _read_typed_digits(digits: str, unit: str) -> Decimal:
    """A comma sets off thousands, unless points do. One that may be a decimal comma is refused."""
    is_multiple = bool(unit) and unit not in TIME_UNITS
    if is_multiple and "," in digits and reads_two_ways(digits):
        raise _two_ways(digits.replace(",", "") + unit, digits.replace(",", ".") + unit)
    value = read_digits(digits, ".")
    if value is not None:
        return value
    value = read_digits(digits, ",")
    if value is not None and "." in digits:
        return value
    if value is not None:
        raise Misspelt(f"has a decimal comma, or is a list. Write one value, as in {value}{unit}.")
    if "," in digits:
        raise Misspelt("is a list, or has its commas out of place. Give one value.")
    raise Misspelt


def _two_ways(first: str, second: str) -> Misspelt:
    return Misspelt(f"can be read in two ways. Write {first} or {second}.")


# Durations. Every study reads one, and pandas' reader would take half a second to import.

TIME_UNITS: dict[str, float] = by_spelling(
    {
        1e-9: "ns nsec nsecs nano nanos nanosec nanosecs nanosecond nanoseconds",
        1e-6: "us μs usec usecs μsec μsecs micro micros microsec microsecs microsecond "
        "microseconds",
        1e-3: "ms msec msecs milli millis millisec millisecs millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m mn min mins minute minutes",
        3600: "h hr hrs hour hours",
    }
)
"""The seconds in each unit of time."""

_TERM = re.compile(rf"({_DIGITS}) ?([a-zμ]+)(?:,? (?:and )?)?")
_STOPWATCH = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_LONGEST_DURATION = 200
"""In characters. The search for terms takes time that grows as the square of the length."""


def read_seconds(text: str) -> float:
    """Read a duration. A bare number is in seconds.

    >>> [read_seconds(x) for x in ("90", "10m", "1h30m", "1 hr", "00:10:00", "PT10M")]
    [90.0, 600.0, 5400.0, 3600.0, 600.0, 600.0]
    """
    text = re.sub(r"^\+|^p(0d)?t(?=\d)", "", normalise(text))  # ISO 8601 begins with PT
    if re.fullmatch(rf"{_DIGITS} ?k?", text):
        return float(read_number(text))

    stopwatch = _STOPWATCH.fullmatch(text)
    if stopwatch:
        days, hours, minutes, seconds = stopwatch.groups(default="0")
        whole_minutes = 1440 * float(days) + 60 * float(hours) + float(minutes)
        return 60 * whole_minutes + float(seconds.replace(",", "."))
    if re.fullmatch(r"\d+:[0-5]\d", text):
        first, second = map(int, text.split(":"))
        raise _two_ways(f"{first}h{second}min", f"{first}min{second}s")

    if len(text) >= _LONGEST_DURATION:
        raise Misspelt
    terms = _TERM.findall(text)
    units = {unit for _, unit in terms}
    if units & {"d", "day", "days"}:
        raise Misspelt("may count trading days or whole days. Write it in hours: 6.5h or 24h.")
    if not terms or _TERM.sub("", text) or not units.issubset(TIME_UNITS):
        raise Misspelt
    return sum(float(_read_typed_digits(digits, unit)) * TIME_UNITS[unit] for digits, unit in terms)


# Sides

_SIGNS = by_spelling(
    {
        1: "1 +1 buy b bought bot cover buycover buytocover btc bc buytoopen buytoclose",
        -1: "-1 sell s sold sld short sellshort shortsell ss sellshortexempt sse ssx selllong "
        "selltoopen selltoclose",
    }
)


def read_side(text: str) -> int:
    """Give +1 for a buy, −1 for a sale, and 0 for text that is neither.

    >>> [read_side(x) for x in ("SELL_SHORT", "BuyToCover", "-1.0", "hold")]
    [-1, 1, -1, 0]
    """
    one_word = re.sub(r"[ _]|(?<=\w)-", "", normalise(text).removesuffix(".0"))
    return _SIGNS.get(one_word, 0)


# Lists


def split_list(text: str) -> list[str]:
    """Split text at its commas. If spaces or semicolons part the items, commas mark thousands.

    >>> split_list("10k,50k"), split_list("50,000"), split_list("50,000; 100,000")
    (['10k', '50k'], ['50,000'], ['50,000', '100,000'])
    """
    text = normalise(text).strip("[]() ")
    # No item of a list begins with a needless zero, so 50,000 is one number.
    if re.fullmatch(r"[1-9]\d{0,2}(,0\d\d)(,000)*[a-zμ]*", text):
        return [text]
    if ";" in text:
        return [item.strip() for item in text.rstrip(";").split(";")]
    items = []
    for part in text.rstrip(",").split(", "):
        if ", " in text and read_digits(part, ".") is not None:
            items.append(part)
        elif re.search(r"\d,0\d\d(?![\d:])", part):
            raise Misspelt(
                "has commas both between values and between thousands. Write the values as in "
                "50k,100k or 50000,100000."
            )
        else:
            items += part.split(",")
    return [item.strip() for item in items]


def may_be_thousands(text: str) -> bool:
    """Tell whether a list such as 2,500 or 2,500,7,500 may as well hold half as many values."""
    return bool(re.fullmatch(r"[1-9]\d?,\d{3}(,[1-9]\d?,\d{3})*", text.strip()))
