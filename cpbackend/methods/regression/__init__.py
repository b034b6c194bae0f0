"""`regression_breaks` and `panel_breaks`. Each module uses only those above.

For one regression or a panel, with given or exactly placed changes (Bai and Perron 2003):

``least_squares``   on the device: the fit of many windows of rows, and of every split of each
``design``          least squares with given changes
``noise``           the variance of sums of errors that are not white
``costs``           the RSS of many segments, from running sums
``inference``       tests, intervals and standard errors
``exact``           the best places for each number of changes, and the choice of that number

For one regression, by blocks of rows (Shi, Wu and Jin 2011):

``sample``          batches those windows, and brings a few numbers for each to the host
``split_tests``     the CUSUM and χ² tests of a window's best split
``penalties``       LASSO, SCAD and MCP
``penalised``       the one penalised solver, on the blocks' XᵀX and Xᵀy
``blocks``          from blocks of rows to the places where a change may be
``breaks``          refines and tests those places, and chooses the number of blocks
``segment_models``  each segment's coefficients and standard errors

From the user's data to a result: ``data`` and ``regression``, and ``panel_data`` and ``panel``.
"""
