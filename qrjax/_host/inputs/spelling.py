"""Numbers, durations, sides and lists as people type them.

Text that can be read in two ways is refused, and never guessed at.
"""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple, TypeVar

T = TypeVar("T")

_PLAIN_SIGNS = str.maketrans("−–—‐", "----", "\u200b\u200e\u200f\ufeff")  # these have no width


class Misspelt(ValueError):
    """Text cannot be read. The message, if there is one, continues a sentence about that text."""


def by_spelling(spellings: Mapping[T, str]) -> dict[str, T]:
    """Look values up by any of their spellings, which are given with spaces between them.

    >>> by_spelling({1: "yes y", 0: "no"})
    {'yes': 1, 'y': 1, 'no': 0}
    """
    return {word: value for value, words in spellings.items() for word in words.split()}


def normalise(text: str) -> str:
    """Put text in lower case, with one kind of space, minus and micro sign."""
    return " ".join(text.translate(_PLAIN_SIGNS).casefold().split())


# Numbers

_DIGITS = r"[\d.,](?:[\d.,_'’ ]*[\d.])?(?:e[-+]?\d{1,3})?"
_PYTHON_NUMBER = r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)(e[-+]?\d{1,3})?"

# The power of ten that each suffix stands for.
_MULTIPLES = {"": 0} | by_spelling({3: "k thousand", 6: "mn million", 9: "bn billion"})
_COUNT_MULTIPLES = by_spelling({6: "m mm", 9: "b"})  # elsewhere, an m may be minutes
_RATIO_MULTIPLES = by_spelling({-2: "% percent pct", -4: "bp bps"})
_STRAY_COMMA = "has a decimal comma, or is a list. Write one value, as in 1.5 or 1500."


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
    if reads_two_ways(digits) and "." in digits and whole and not unit:
        raise _two_ways(digits.replace(".", ""), digits.rstrip("0").rstrip("."))
    if reads_two_ways(digits) and "," in digits and unit:
        raise _two_ways(digits.replace(",", "") + unit, digits.replace(",", ".") + unit)
    value = read_digits(digits, ".")
    if value is None and "," in digits:
        raise Misspelt(_STRAY_COMMA)
    if value is None:
        raise Misspelt
    return value.scaleb(powers[unit])


def _two_ways(first: str, second: str) -> Misspelt:
    return Misspelt(f"can be read in two ways. Write {first} or {second}.")


# Durations. pandas.Timedelta reads 1,5h as 15 hours, and takes half a second to import.

TIME_UNITS: dict[str, float] = by_spelling(
    {
        1e-9: "ns nsec nsecs nano nanos nanosec nanosecs nanosecond nanoseconds",
        1e-6: "us μs usec usecs μsec micro micros microsec microsecs microsecond microseconds",
        1e-3: "ms msec msecs milli millis millisec millisecs millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m mn min mins minute minutes",
        3600: "h hr hrs hour hours",
    }
)
"""The seconds in each unit of time."""

_TERM = r"((?:\d+|\d*\.\d+)(?:e[-+]?\d{1,3})?) ?([a-zμ]++) ?"
_STOPWATCH = r"(?:0 days )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)"  # pandas prints the days


def read_seconds(text: str) -> float:
    """Read a duration. A bare number is in seconds.

    >>> [read_seconds(x) for x in ("90", "10m", "1h30m", "1 hr", "00:10:00")]
    [90.0, 600.0, 5400.0, 3600.0, 600.0]
    """
    text = normalise(text)
    if re.fullmatch(rf"[-+]?{_DIGITS} ?k?", text):
        return float(read_number(text))
    stopwatch = re.fullmatch(_STOPWATCH, text)
    if stopwatch:
        hours, minutes, seconds = map(float, stopwatch.groups())
        return 3600 * hours + 60 * minutes + seconds
    if re.fullmatch(r"\d+:[0-5]\d", text):
        first, second = map(int, text.split(":"))
        raise _two_ways(f"{first}h{second}min", f"{first}min{second}s")
    if re.search(r"\d ?d(ays?)?\b", text):
        raise Misspelt("may count trading days or whole days. Write it in hours: 6.5h or 24h.")
    if "," in text:
        raise Misspelt(_STRAY_COMMA)
    terms = re.findall(_TERM, text) if re.fullmatch(f"(?:{_TERM})++", text) else []
    if not terms or any(unit not in TIME_UNITS for _, unit in terms):
        raise Misspelt
    return sum(float(digits) * TIME_UNITS[unit] for digits, unit in terms)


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
    """Split text at its commas. If semicolons part the items, commas mark thousands.

    >>> split_list("10k,50k"), split_list("50,000"), split_list("50,000; 100,000")
    (['10k', '50k'], ['50,000'], ['50,000', '100,000'])
    """
    text = normalise(text).strip("[]() ")
    # No item of a list begins with a needless zero, so 50,000 is one number.
    if re.fullmatch(r"[1-9]\d{0,2}(,0\d\d)(,000)*[a-zμ]*", text):
        return [text]
    if ";" in text:
        return [item.strip() for item in text.rstrip(";").split(";")]
    if re.search(r"\d,0\d\d(?![\d:])", text) or (", " in text and re.search(r"\d,\d{3}", text)):
        raise Misspelt(
            "has commas both between values and between thousands. Write the values as in "
            "50k,100k or 50000,100000."
        )
    with_one_unit = re.fullmatch(r"[1-9]\d?,(?P<after>\d{1,3}) ?[a-zμ]+", text)
    if with_one_unit:
        mark = "" if len(with_one_unit["after"]) == 3 else "."
        raise Misspelt(
            f"can be read in two ways. Write {text.replace(',', mark)}, or for 2 values give each "
            "its unit."
        )
    return [item.strip() for item in text.rstrip(",").split(",")]


def may_be_thousands(text: str) -> bool:
    """Tell whether a list such as 2,500 or 2,500,7,500 may as well hold half as many values."""
    number = r"[1-9]\d?,\d{3}(\.\d+)?"
    return bool(re.fullmatch(f"{number}(,{number})*", text.strip()))
