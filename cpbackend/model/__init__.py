"""The model of a panel: what changes stand out from, and how to measure it.

``background``  the equations, the kinds of change, and the backgrounds that are tried
``kalman``  the filter and the smoother
``scores``  what they say of each background, and of a change at each row
``tails``  local variance and heavy tails
``units``, ``gaps``, ``cleaning``  each series in units of its noise, where it was observed
``seasons``, ``periods``, ``periodogram``  seasonal patterns, and how their periods are found
``factors``  what the series share
``trends``  the level of each series by itself, in its gaps and once the changes are known
"""
