"""Steps and bends on a background that trends, wanders or has seasons.

The background is a spectrum, a change is a shape, and generalised least squares tests one against
the other.

``spectrum``  the backgrounds, and their fit
``gls``       the fit of given changes
``ratios``    the test of each change, given the others
``scan``      the gain of every change that could be added or moved
``pursuit``   add and move changes, then prune them
``summing_up``  their evidence and intervals
"""
