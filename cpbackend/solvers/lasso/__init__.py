"""The group fused LASSO. `fusion` states the problem, and `working_set` drives its solution."""
