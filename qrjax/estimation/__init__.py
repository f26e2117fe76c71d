"""From an event table to the tables by state, with which every recipe begins.

In the order of a fit, `observations` gives each event its state and wait, `counts` adds those up
over the `days`, `distributions` and `waiting_times` turn counts into probabilities, and `tables`
gathers the results as the fields of a market.
"""
