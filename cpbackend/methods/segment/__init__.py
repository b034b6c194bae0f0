"""`segment`: exact partitions of time, by the recursions in `solvers.bellman`.

``segment``  the public function
``models``   the costs, a file for each
``posing``   from a panel to what a search takes: scaled series or a table, and a penalty
``exact``    the route that suits a panel's shape
``dense``    the search of a table of every segment's cost
``tiled``    the pruned search of a long panel, in linear memory
``refit``    the cost of the partitions that were found, for its derivative
"""
