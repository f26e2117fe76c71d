"""Currencies as tables write them, and the minor units in which some exchanges quote."""

import re
from typing import NamedTuple


class Currency(NamedTuple):
    code: str
    """Of the major unit, as in GBP. It is "$" for a dollar that is not named."""
    per_major: int = 1
    """It is 100 for prices in pence."""

    def may_be(self, other: "Currency") -> bool:
        is_dollar = self == DOLLAR and other.code.endswith("D") and other.per_major == 1
        return self == other or is_dollar

    def __str__(self) -> str:
        return self.code if self.per_major == 1 else f"1/{self.per_major} {self.code}"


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
CURRENCIES = {code.lower(): Currency(code) for code in _CODES.split()} | {
    name: currency for currency, names in _OTHER_NAMES.items() for name in names.split()
}
"""By their names in lower case, once those have been through `caseless`."""

_MINOR_BY_CASE = {
    "GBp": "GBX",
    "ZAr": "ZAC",
    "ILs": "ILA",
    "USd": "USX",
    "EUr": "EUX",
    "KWd": "KWF",
}
_BY_CASE = re.compile(f"({'|'.join(_MINOR_BY_CASE)})(?![a-z])")
_NAMES = "|".join(map(re.escape, sorted(CURRENCIES, key=len, reverse=True)))
_BESIDE_A_NUMBER = re.compile(rf"(?<![a-z])({_NAMES})(?![a-z])", re.IGNORECASE)


def caseless(text: str) -> str:
    """With GBX for GBp and the like, where only a small letter tells the minor unit."""
    return _BY_CASE.sub(lambda found: _MINOR_BY_CASE[found[1]], text)


def currency_of(text: str) -> Currency | None:
    """The currency that a cell names. Any three letters are taken for a code.

    >>> [str(currency_of(text)) for text in ("GBP", "GBp", "ZAc", "ron", "27")]
    ['GBP', '1/100 GBP', '1/100 ZAR', 'RON', 'None']
    """
    name = caseless(text).lower()
    if name in CURRENCIES:
        return CURRENCIES[name]
    return Currency(name.upper()) if re.fullmatch("[a-z]{3}", name) else None


def split_currency(price: str) -> tuple[str, Currency | None]:
    """A price such as $30.05 or 2700p without its currency, and that currency."""
    price = caseless(price)
    found = _BESIDE_A_NUMBER.search(price)
    if not found:
        return price, None
    number = price[: found.start()].strip() + price[found.end() :].strip()
    return number, CURRENCIES[found[1].lower()]
