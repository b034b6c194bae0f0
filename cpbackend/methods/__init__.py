"""One folder for each method: its public functions, its statistics and its search.

Only `monitor` imports another, `detect`. What two of them need is in `paths`, `stats` or `solvers`.
"""
