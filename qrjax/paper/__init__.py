"""What only the paper's model needs. Users of anchored markets can pass this package by.

The paper is Noble, Rosenbaum and Souilmi, "Bridging the Reality Gap in Limit Order Book
Simulation". These are the files for its sections, and docs/paper.md gives a call for each figure.

| In the paper                      | Here                    | Shared with other markets          |
|-----------------------------------|-------------------------|------------------------------------|
| 2.2, the book and its events      |                         | `model/book.py`                    |
| 2.3, the projection onto states   |                         | `model/projection.py`              |
| 2.4 to 2.6, drawing an event      | `stationary_state.py`   | `model/next_event/tables.py`       |
| 2.7, estimation                   | `recipe.py`             | `estimation/`                      |
| 2.8, A, C and G, validation       |                         | `studies/validation/`              |
| 3.1 and 3.2, latency and waits    |                         | `estimation/waiting_times.py`      |
| 3.3, fills in races               |                         | `trading/races.py`                 |
| 4, the feedback in the step       |                         | `model/influences/feedback.py`     |
| 4.1, calibrating m to a curve     | `feedback/matching.py`  | `execution/impact/match.py`        |
| 5.1, a signal's predictive power  | `predictiveness.py`     | `model/influences/signal.py`       |
| 5.1 and 5.2, the two strategies   |                         | `trading/built_in.py`              |
| B, states with total volume       | `recipe.py`             | `model/features.py`                |
| D, the kernel as exponentials     |                         | `model/influences/decay_kernel.py` |
| E, the feedback's likelihood      | `feedback/`             |                                    |
| F, the number of Gaussians        | `mixture_bic.py`        |                                    |
| The files of the authors' engine  | `authors_csv.py`        |                                    |

Two files go beyond the paper. `order_sizes.py` warns of orders for which its feedback does not
hold, and `score_function.py` differentiates a simulated mean by the feedback's parameters.
"""
