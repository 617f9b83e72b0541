"""`check_controller`: a feedback law against the optimal one."""
