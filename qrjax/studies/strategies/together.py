"""Several strategies in one book."""

from functools import partial

import numpy as np

from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.experiment.accounts import Terms, summarise_accounts


def summarise_seats(terms: Terms, paths: Path, lanes: range) -> Summary:
    """Each trader's summary, under names that begin with its number."""
    summary, walk = Summary(), paths.world.influences.get("fair_price")
    for index, seat in enumerate(paths.agent.seats):
        own = summarise_accounts(terms, paths._replace(agent=seat.desk), lanes)
        if walk:
            position = np.asarray(seat.desk.account.position, np.int64)
            own.rows["luck"] = [position * walk.level - seat.paid.to_int()]
        sums, rows = ({f"{index}.{k}": x for k, x in part.items()} for part in (own.sums, own.rows))
        summary.add(Summary(sums, rows))
    return summary


def of_seat(summary: Summary, index: int) -> Summary:
    own = partial(_without_prefix, f"{index}.")
    return Summary(own(summary.sums), own(summary.rows))


def _without_prefix(prefix: str, entries: dict) -> dict:
    return {name.removeprefix(prefix): x for name, x in entries.items() if name.startswith(prefix)}
