"""Optimal stopping: the problem, the fit of its continuation value, and its two bounds."""
