"""The noise-free optimum of a problem, as a run that has passed its own checks or says why not."""
