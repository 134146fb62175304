"""The fitter, the correction and the variance. They see only arrays."""
