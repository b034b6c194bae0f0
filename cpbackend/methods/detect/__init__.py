"""`detect`: a change is a disturbance that the background of ``model`` cannot explain.

In the order of the work:

``detect``, ``each``, ``batches``  the arguments; every series on its own; many problems at once
``passes``  the passes over the data, and the report
``screening``, ``digest``  the first pass, which reduces the series to what the search needs
``panel``, ``channels``  what is searched apart: the bulk, the factors and the suspects
``large``  the parts that stand for a panel that is both long and wide
``criterion``, ``thresholds``, ``search``, ``moves``  what is maximised, what a change pays, and how
``evidence``, ``habits``, ``episodes``  how sure each change is, and how long it lasts
``events``  the changes of all channels, each listed once
``effects``  the last pass: each series' part in each change
``turns``, ``caveats``  the description of a wandering course; the notes
"""
