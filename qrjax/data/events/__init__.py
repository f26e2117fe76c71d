"""The pass that every reader shares, from a feed's rows to a day's events.

`feed` is the form that every reader yields. `changes` explains each book from the one before,
`prices` finds the tick and the stub quotes, and `messages` drives those two. `aggregate` turns the
messages into events, `checks` watches all of this, and `day_files` stores the result.
"""
