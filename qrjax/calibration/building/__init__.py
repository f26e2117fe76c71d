"""Markets from a few figures: a fitted market, scaled and corrected until it has them."""
