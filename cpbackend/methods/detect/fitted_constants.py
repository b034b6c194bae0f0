"""The constants of `detect` that simulation sets. ``python -m bench.fit_constants`` finds them.

A pair holds the value for one series, and that for very many.
"""

#: On a flat background, overlapping windows act as this many independent tests for each row and
#: each doubling of their length.
WINDOWS_PER_ROW = (0.55, 1.3)
#: On any other, a step or a bend that spans s rows is tried in effect this times ``n / √s`` times.
STEPS_PER_ROW = (1.1, 6.0)
BENDS_PER_ROW = (4.0, 6.0)
#: In a choice of background, a change is charged as the best of this many tests for each row,
CHANGE_CHARGE = (2.7, 30.0)
#: and a trend as the best of this many.
TREND_CHARGE = 150.0
#: Steps are doubted by this much deviance for each unit of their noise's persistence.
DOUBT = 13.0
#: A step loses this much evidence for each unit of the log of its gain over its likelihood ratio.
STEP_DOUBT = 8.0
#: The deviance that a background pays to explain a bend by letting its slope wander more.
SLOPE_FEE = 4.0
