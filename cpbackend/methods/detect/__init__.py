"""`detect`: a change is a shape in time that the background cannot explain.

In the order of the work:

``detect``, ``passes``  the arguments; the passes over the data, and the searches between them
``standardize``, ``digest``  each series in units of its noise; all of them reduced in one pass
``empty_rows``, ``periods``  rows without any value; the seasons
``channels``, ``shocks``  what is tested apart; the rows that stand out
``flat``, ``drifting``  the search on a flat background, and on any other; each gives a ``verdict``
``scores``, ``background``  the choice between them
``caveats``  the notes
``each``  every series on its own

``tails`` turns gains into evidence, and ``fitted_constants`` holds what simulation sets.
"""
