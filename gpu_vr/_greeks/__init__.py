"""Derivatives of a chain's value: forward mode, the adjoint, likelihood ratios and Malliavin weights."""
