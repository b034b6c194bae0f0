"""Panels that are both long and wide, in time and memory that are linear in their size.

Their digest would be as large as they are. So three searches share the level, each on a small part:

``sketch``  a few random sums of the series, and the suspects: seasons, strong or sparse changes
``scan``    the gain of all series in short windows: weak changes that are brief or many
``coarse``  all series in blocks of rows: weak changes that last, and the background

``sums``       the pass for the last two
``placement``  the pass that places what they found
``search``     the three answers made one
"""
