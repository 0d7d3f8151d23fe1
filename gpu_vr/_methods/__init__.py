"""Variance-reduction methods, one to a file, and the backward regression that trains them.

Other folders see a method only as an ``Algorithm``, and a fitted one as a ``Fit``.
"""
