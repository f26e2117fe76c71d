"""Making sure that the user's choice picks out exactly one book."""

from collections.abc import Collection

from qrjax.data.options import Options
from qrjax.errors import QrjaxError

_LISTED = 40


def require_one_book(
    subject: str, symbols: Collection[str], publishers: Collection[int], options: Options
) -> None:
    if len({symbol.casefold() for symbol in symbols}) > 1:
        raise QrjaxError(
            f"{subject} {len(symbols)} symbols: {listing(symbols)}. Choose one with --symbol."
        )
    if options.publisher is None and len(publishers) > 1:
        raise QrjaxError(
            f"{subject} the books of {len(publishers)} publishers: {listing(publishers)}. "
            "Choose one with --publisher."
        )


def listing(items: Collection[str] | Collection[int]) -> str:
    shown = ", ".join(map(str, sorted(items)[:_LISTED]))
    return shown + (f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else "")
