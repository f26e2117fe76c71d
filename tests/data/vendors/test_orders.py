"""The book built from single orders."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qrjax.data.events.feed import LEVELS
from qrjax.data.files.sheets import frame_sheet
from qrjax.data.hours import Hours
from qrjax.data.tally import SourceLog
from qrjax.data.vendors.databento.orders import OrderBook
from qrjax.data.vendors.databento.tables import read_databento_table
from tests.data.samples import orders
from tests.reference.readers import books_from_orders, listed_books

RECORD = st.tuples(
    st.sampled_from("AAAAAACCCCMMMTFNR"),
    st.sampled_from("BA"),
    st.integers(-3, 8),
    st.integers(0, 4),
    st.integers(1, 16),
)


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(st.lists(RECORD, min_size=1, max_size=60), st.integers(1, 60))
def test_any_sequence_of_orders_gives_the_plain_book(records, cut):
    sheet = frame_sheet(orders(*[(0, *record) for record in records]))
    (batch,) = read_databento_table(sheet, None, Hours.parse("all", "UTC"), SourceLog())
    book, built = OrderBook(), []
    early = np.arange(len(records)) < cut
    for part in (early, ~early):
        if part.any():
            built += listed_books(book.apply(batch.only(part)).after, unit=10**9)
    assert built == list(books_from_orders(records, LEVELS))
