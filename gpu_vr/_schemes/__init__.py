"""Time-stepping schemes, one to a file. Each gives the next state as graphs in t, x and the draws of one step.

``catalogue.py`` lists those that users can name.
"""
