"""From a path to typed columns. Nothing here knows what the columns mean."""
