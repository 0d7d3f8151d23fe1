"""Runs to a requested error, on grids whose step is halved from level to level.

``controller.py`` adds levels and paths. It samples through ``nested.py`` or ``coupled.py``.
"""
