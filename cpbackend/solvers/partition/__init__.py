"""Least-squares partitions of time, by dynamic programming (Fisher 1958; Bellman 1961).

`bellman` has the recursion. `dense` runs it on a table of every segment's cost, `tiled` on a long
panel in linear memory, and `reduced` over a few candidates. `exact` chooses between the first two.
"""
