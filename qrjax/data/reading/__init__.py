"""From many sources to one dataset.

`first_look` tells books from trades and finds the venue, and `choosing_hours` settles the window.
A `job` then reads every source through the `cache`, and on a miss `formats` picks its reader.
`assembly` puts the readings together into days, which `day_checks` judges as a whole.
"""
