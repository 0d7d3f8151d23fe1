"""Variance-reduction methods, one to a file, and their training.
Other folders see a method only as an ``Algorithm``, and a fitted one as a ``Fit``.
"""
