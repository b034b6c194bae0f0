"""The group fused LASSO and `tv_denoise`.

``lasso``, ``denoise``  the public functions
``path``                one penalty, many, or one that gives a number of changes
``differentiable``      the fit, and its derivative
``batch``               many problems at once
``working_set``         the driver of one problem
``newton``, ``fusion``  its steps, and the problem's statement
"""
