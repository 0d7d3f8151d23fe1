"""What is to be averaged: the SDE, its schemes and noise, the chain in discrete time, and the chain's couplings and
derivatives. Each ends as a program for the path kernel, or for its adjoint.
"""
