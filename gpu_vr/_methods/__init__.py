"""Variance-reduction methods, one to a file, their training, and the fits of BSDEs and of optimal stopping.
Other folders see a method only as an ``Algorithm``, and a fitted one as a ``Fit``.
"""
