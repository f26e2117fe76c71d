"""Estimate the anchored recipe's distribution of events, which `model.next_event.order_flow` draws.

`sample` describes each event of the data as the model would. From that, `weights` fits the types
and the waits, `sizes` the sizes, `news` what each event tells of the price, and `clustering` how
the pace varies. `probabilities` scores events under a fitted order flow, and `quickening`
keeps one from paying takers, by the means in `free_money`.
"""
