"""Databento's records in each of their encodings, and the feed of one book that they give."""
