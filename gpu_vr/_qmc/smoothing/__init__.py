"""Integrands with the same mean as a path's value, on which Sobol points do far better.

``preintegration.py`` and ``survival.py`` integrate a kink or a jump out. They learn how a graph depends on one draw
from ``along_draw.py``, in the ``forms.py`` that can be integrated. ``hermite.py`` subtracts what polynomials explain,
and ``shift.py`` leads the points to a payoff that is rarely paid. ``estimator.py`` puts them together.
"""
