"""A metaorder's impact on the price: measuring it, and matching it to a curve."""
