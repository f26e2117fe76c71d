"""Any other vendor's price-level updates or book snapshots, with trades, under any column names."""
