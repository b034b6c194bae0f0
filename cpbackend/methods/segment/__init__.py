"""`segment`: exact partitions of time, by the recursion in `solvers.bellman`.

``segment``  the public function
``exact``    the route that suits a panel's shape
``dense``    the recursion on a table of every segment's cost
``tiled``    the recursion on a long panel, in linear memory
"""
