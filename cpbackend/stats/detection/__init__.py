"""The statistics behind `detect`, in the order that the data meets them.

``standardize``  each panel in units of its noise, with outliers clipped and gaps filled
``digest``       one pass over the columns, after which d is gone
``channels``     the digest split into the parts that are tested apart
``noise``        each channel's serial dependence, given the changes
``evidence``     the test of a change in a window
``location``     the likelihood of each place for a change
``misfit``       signs that steps do not describe the data
``effects``      a last pass, for each panel's part in each change
"""
