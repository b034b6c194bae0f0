"""The constants of `detect` that simulation sets: ``python -m bench.fit_constants`` finds them.

Where one has two values, they are for one series and for very many; see `by_dimension`.
"""

#: On a flat background, overlapping windows act as this many independent tests for each row and
#: each doubling of their length.
WINDOWS_ONE, WINDOWS_MANY = 0.8, 1.1
#: On any other, a step or a bend that spans s rows is tried in effect this times ``n / √s`` times.
STEPS_ONE, STEPS_MANY = 2.0, 13.0
BENDS_ONE, BENDS_MANY = 9.0, 9.0
#: A step loses this much evidence for each unit of the log of its gain over its likelihood ratio.
STEP_DOUBT = 12.0
#: The deviance that a background pays to explain a bend by letting its slope wander more.
SLOPE_FEE = 8.0
#: In a choice of background, a trend is charged as the best of this many tests,
TREND_CHARGE = 600.0
#: a change in one series as the best of this many for each row,
CHANGE_CHARGE = 9.0
#: and steps lose this much deviance for each unit of their noise's persistence.
FLAT_DOUBT = 10.0
