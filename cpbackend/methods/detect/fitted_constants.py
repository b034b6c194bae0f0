"""The constants of `detect` that simulation sets: ``python -m bench.fit_constants`` finds them.

Where one has two values, they are for one series and for very many; see `by_dimension`.
"""

#: On a flat background, overlapping windows act as this many independent tests for each row and
#: each doubling of their length.
WINDOWS_ONE, WINDOWS_MANY = 0.8, 1.3
#: On any other, a step or a bend that spans s rows is tried in effect this times ``n / √s`` times.
STEPS_ONE, STEPS_MANY = 1.1, 6.0
BENDS_ONE, BENDS_MANY = 4.0, 6.0
#: A step loses this much evidence for each unit of the log of its gain over its likelihood ratio.
STEP_DOUBT = 8.0
#: The deviance that a background pays to explain a bend by letting its slope wander more.
SLOPE_FEE = 4.0
#: In a choice of background, a trend is charged as the best of this many tests,
TREND_CHARGE = 300.0
#: a change in one series as the best of this many for each row,
CHANGE_CHARGE = 6.0
#: and steps lose this much deviance for each unit of their noise's persistence.
FLAT_DOUBT = 13.0
