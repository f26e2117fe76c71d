"""From an event table to the tables by state, with which every recipe begins."""
