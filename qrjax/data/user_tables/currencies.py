"""Currencies as tables write them, and the minor units in which some exchanges quote."""

import re
from typing import NamedTuple

from qrjax._host.inputs.spelling import by_spelling


class Currency(NamedTuple):
    code: str
    """The code of the major unit, as in GBP. It is "$" for a dollar that is not named."""
    per_major: int = 1
    """How many of this unit make a major one: 100 for prices in pence."""

    def may_be(self, other: "Currency") -> bool:
        """Tell whether it may mean `other`, as $ may mean USD or CAD."""
        other_is_a_dollar = other.code.endswith("D") and other.per_major == 1
        return self == other or (self == DOLLAR and other_is_a_dollar)

    def __str__(self) -> str:
        return self.code if self.per_major == 1 else f"1/{self.per_major} {self.code}"


class PriceCell(NamedTuple):
    number: str
    currency: Currency | None


DOLLAR = Currency("$")

_CODES = (
    "AED AUD BRL CAD CHF CNH CNY CZK DKK EUR GBP HKD HUF IDR ILS INR JPY KRW KWD MXN MYR NOK NZD "
    "PHP PLN SAR SEK SGD THB TRY TWD USD USDC USDT ZAR"
)
_OTHER_NAMES = {
    DOLLAR: "$ dollars",
    Currency("EUR"): "€ euro euros",
    Currency("GBP"): "£ pounds",
    Currency("GBP", 100): "gbx p pence",
    Currency("ZAR", 100): "zac zax",
    Currency("ILS", 100): "ila ilx agorot",
    Currency("USD", 100): "usx usc",
    Currency("EUR", 100): "eux",
    Currency("KWD", 1000): "kwf fils",
}
CURRENCIES = {code.lower(): Currency(code) for code in _CODES.split()} | by_spelling(_OTHER_NAMES)
"""Each currency under its names in lower case."""

_MINOR_BY_CASE = {
    "GBp": "GBX",
    "ZAr": "ZAC",
    "ILs": "ILA",
    "USd": "USX",
    "EUr": "EUX",
    "KWd": "KWF",
}
_CODE_BY_CASE = re.compile(f"({'|'.join(_MINOR_BY_CASE)})(?![a-z])")
_LONGEST_FIRST = "|".join(map(re.escape, sorted(CURRENCIES, key=len, reverse=True)))
_BESIDE_A_NUMBER = re.compile(rf"(?<![a-z])({_LONGEST_FIRST})(?![a-z])", re.IGNORECASE)


def respell_minor_units(text: str) -> str:
    """Write GBX for GBp and the like, so that the text may lose its letter case."""
    return _CODE_BY_CASE.sub(lambda found: _MINOR_BY_CASE[found[1]], text)


def currency_of(text: str) -> Currency | None:
    """Give the currency that a cell names. Any three letters are taken for a code.

    >>> [str(currency_of(text)) for text in ("GBP", "GBp", "ZAc", "ron", "27")]
    ['GBP', '1/100 GBP', '1/100 ZAR', 'RON', 'None']
    """
    name = respell_minor_units(text).lower()
    if name in CURRENCIES:
        return CURRENCIES[name]
    return Currency(name.upper()) if re.fullmatch("[a-z]{3}", name) else None


def split_currency(price: str) -> PriceCell:
    """Take the currency out of a price such as $30.05 or 2700p."""
    price = respell_minor_units(price)
    found = _BESIDE_A_NUMBER.search(price)
    if not found:
        return PriceCell(price, currency=None)
    number = price[: found.start()].strip() + price[found.end() :].strip()
    return PriceCell(number, CURRENCIES[found[1].lower()])
