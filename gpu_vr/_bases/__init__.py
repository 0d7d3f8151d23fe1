"""What regressions fit with: bases, the smoothing of payoffs, and SRMDP's strata.
Other folders see a basis only as a ``Family``.
"""
