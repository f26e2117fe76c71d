"""Any other vendor's price-level updates or book snapshots, with trades, under any column names.

`layout` gives each column its role, with the help of `vendor_layouts` and `unused_columns`.
`selection` picks the rows of one book, and `rows` or `trades` parses them. `best_quotes` and
`levels` make books of them, `matching` finds each trade in those books, and `feed` joins the two.
"""
