"""Numbers, durations and lists as people type them. What reads in two ways is not guessed at."""

import re
import unicodedata
from decimal import Decimal

UNITS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nsec nano nanosec nanosecond",
        1e-6: "us μs usec μsec micro microsec microsecond",
        1e-3: "ms msec milli millisec millisecond",
        1: "s sec second",
        60: "m mn min minute",
        3600: "h hr hour",
    }.items()
    for short in names.split()
    for name in (short, short + "s" * (len(short) > 2 or short == "hr"))
}
"""Seconds in each unit of time, under every spelling that `folded` leaves."""

SIDES = {
    **dict.fromkeys(["buy", "b", "bought", "bot", "buy to cover", "cover", "1", "+1"], 1),
    **dict.fromkeys(["sell", "s", "sold", "sld", "sell short", "short sell", "ss", "-1"], -1),
    **dict.fromkeys(["short", "sell short exempt", "sse", "ssx", "sell long"], -1),
    **dict.fromkeys(["sell to open", "sell to close"], -1),
    **dict.fromkeys(["buy cover", "btc", "bc", "buy to open", "buy to close"], 1),
}

_MULTIPLES = {"": 0, "k": 3, "thousand": 3, "mn": 6, "million": 6, "bn": 9, "billion": 9}
_OF_A_COUNT = {"m": 6, "mm": 6, "b": 9}
"""Elsewhere an m may be minutes or a thousandth."""
_OF_A_RATIO = {"%": -2, "percent": -2, "pct": -2, "bp": -4, "bps": -4}

_DIGITS = r"[\d.,](?:[\d.,_'’ ]*[\d.])?(?:e[-+]?\d{1,3})?"
_PLAIN = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)(e[-+]?\d{1,3})?")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TERM = re.compile(rf"({_DIGITS}) ?([a-zμ]+)(?:,? (?:and )?)?")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")


class Misspelt(ValueError):
    """The text follows the value in a message. It is empty if the value is plain nonsense."""


def folded(text: str) -> str:
    """In lower case, with one kind of space, minus and micro sign."""
    if not text.isascii():
        text = "".join(c if c in "²³¹" else unicodedata.normalize("NFKC", c) for c in text)
        text = re.sub("[\u200b-\u200f\ufeff]", "", re.sub("[−–—‐]", "-", text))
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.casefold().split())


def side_of(text: str) -> int:
    """+1 for a buy, −1 for a sale, and 0 for neither.

    >>> [side_of(x) for x in ("SELL_SHORT", "BuyToCover", "-1.0", "hold")]
    [-1, 1, -1, 0]
    """
    plain = re.sub(r"[ _]|(?<=\w)-|\.0$", "", folded(text))
    return next((sign for word, sign in SIDES.items() if word.replace(" ", "") == plain), 0)


def with_mark(digits: str, mark: str) -> Decimal | None:
    """The number, if `digits` are one where `mark` is the decimal mark."""
    other = "," if mark == "." else "."
    if grouped := re.match(rf"[-+]?[1-9]\d{{0,2}}([{other}'’ ])\d{{3}}(\1\d{{3}})*(?!\d)", digits):
        digits = grouped[0].replace(grouped[1], "") + digits[grouped.end() :]
    if other in digits or not _PLAIN.fullmatch(digits := digits.replace(mark, ".")):
        return None
    return Decimal(digits)


def reads_two_ways(digits: str) -> bool:
    """Whether its one mark may be a decimal mark or set off thousands, as in 1.500."""
    return bool(_TWO_WAYS.fullmatch(digits))


def split_unit(text: str) -> tuple[str, str]:
    """The signed digits of folded text, and what follows them."""
    if not (match := re.fullmatch(rf"([-+]?{_DIGITS}) ?(\D*)", text)):
        raise Misspelt
    return match[1], match[2]


def read_number(text: str, *, whole: bool = False, ratio: bool = False) -> Decimal:
    """Only a `ratio` can be in percent: 2% of a fee or of a tick would be taken for 0.02.

    >>> [float(read_number(x, ratio=True)) for x in ("50,000", "50k", "5e4", "10%")]
    [50000.0, 50000.0, 50000.0, 0.1]
    """
    digits, unit = split_unit(folded(text))
    powers = _MULTIPLES | (_OF_A_COUNT if whole else {}) | (_OF_A_RATIO if ratio else {})
    if unit in _OF_A_RATIO and not ratio:
        raise Misspelt("is a share of something, and this is an amount. Give it as a plain number.")
    if unit not in powers:
        raise Misspelt
    if whole and not unit and "." in digits and reads_two_ways(digits):
        raise _two_ways(digits.replace(".", ""), digits.rstrip("0").rstrip("."))
    return _amount(digits, unit).scaleb(powers[unit])


def _amount(digits: str, unit: str) -> Decimal:
    if unit not in UNITS and unit and "," in digits and reads_two_ways(digits):
        raise _two_ways(digits.replace(",", "") + unit, digits.replace(",", ".") + unit)
    if (value := with_mark(digits, ".")) is not None:
        return value
    if (value := with_mark(digits, ",")) is not None and "." in digits:
        return value
    if value is not None:
        raise Misspelt(f"has a decimal comma, or is a list. Write one value, as in {value}{unit}.")
    if "," in digits:
        raise Misspelt("is a list, or has its commas out of place. Give one value.")
    raise Misspelt


def _two_ways(first: str, second: str) -> Misspelt:
    return Misspelt(f"can be read in two ways. Write {first} or {second}.")


def read_seconds(text: str) -> float:
    """A bare number is seconds.

    >>> [read_seconds(x) for x in ("90", "10m", "1h30m", "1 hr", "00:10:00", "PT10M")]
    [90.0, 600.0, 5400.0, 3600.0, 600.0, 600.0]
    """
    text = re.sub(r"^p(0d)?t(?=\d)|^\+", "", folded(text))
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float(x.replace(",", ".")) for x in clock.groups("0"))
        return 86400 * days + 3600 * hours + 60 * minutes + seconds
    if short := re.fullmatch(r"(\d+):([0-5]\d)", text):
        a, b = map(int, short.groups())
        raise _two_ways(f"{a}h{b}min", f"{a}min{b}s")
    if re.fullmatch(rf"{_DIGITS} ?k?", text):
        return float(read_number(text))
    terms = _TERM.findall(text) if len(text) < 200 else []
    if any(unit in ("d", "day", "days") for _, unit in terms):
        raise Misspelt("may count trading days or whole days. Write it in hours: 6.5h or 24h.")
    if not terms or _TERM.sub("", text) or not all(unit in UNITS for _, unit in terms):
        raise Misspelt
    return sum(float(_amount(digits, unit)) * UNITS[unit] for digits, unit in terms)


def split_list(text: str) -> list[str]:
    """The items between commas. If spaces or semicolons part them, a comma may mark thousands.

    >>> split_list("10k,50k"), split_list("50,000"), split_list("50,000; 100,000")
    (['10k', '50k'], ['50,000'], ['50,000', '100,000'])
    """
    text = folded(text).strip("[]() ")
    if re.fullmatch(r"[1-9]\d{0,2}(,0\d\d)(,000)*[a-zμ]*", text):
        return [text]
    if ";" in text:
        return [item.strip() for item in text.rstrip(";").split(";")]
    items = []
    for part in text.rstrip(",").split(", "):
        if ", " in text and with_mark(part, ".") is not None:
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
    """Whether a list such as 2,500 or 2,500,7,500 is as likely to hold half as many values."""
    return bool(re.fullmatch(r"[1-9]\d?,\d{3}(,[1-9]\d?,\d{3})*", text.strip()))
