"""One folder for each method: its public functions, its statistics and its search.

No method imports another. What two of them need is in `paths`, `stats` or `solvers`.
"""
