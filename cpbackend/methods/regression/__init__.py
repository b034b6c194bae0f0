"""`regression_breaks` (Shi, Wu and Jin 2011). Each module uses only those above.

``least_squares``   on the device: the fit of many windows of rows, and of every split of each
``sample``          batches those windows, and brings a few numbers for each to the host
``split_tests``     the CUSUM and χ² tests of a window's best split
``penalties``       LASSO, SCAD and MCP
``penalised``       the one penalised solver, on the blocks' XᵀX and Xᵀy
``blocks``          from blocks of rows to the places where a change may be
``breaks``          refines and tests those places, and chooses the number of blocks
``segment_models``  each segment's coefficients and standard errors
``data``            from the user's X and y to checked data, and from a fit to a result
``regression``      the public functions
"""
