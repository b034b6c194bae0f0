"""`group_fused_lars` and `ls_tv`.

``lars``      the public functions
``homotopy``  the path on which changes enter one by one
``reduced``   least squares among the changes that entered
"""
