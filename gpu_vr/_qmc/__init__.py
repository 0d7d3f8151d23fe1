"""Quasi-Monte Carlo: which Sobol dimension each draw takes, and where the first dimensions point."""
