"""Maximising the log density, over all parameters or along the profile of one."""
