"""Backward SDEs: the problem, the fit of its value function, the control of its error, and SRMDP."""
