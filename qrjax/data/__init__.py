"""Market data: vendors' files in, the event table out."""
