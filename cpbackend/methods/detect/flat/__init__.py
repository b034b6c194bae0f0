"""Steps on a flat background. Every test is local, so any number of changes takes linear time.

``dependence``  each channel's noise, given the changes
``evidence``    the test of a step in a window
``location``    the likelihood of each place for a step
``fit``         a set of changes, and the evidence for each
``proposals``, ``placement``, ``search``  propose generously, place, and prune

Changes live in a sorted vector of fixed length, whose unused slots hold n.
"""
