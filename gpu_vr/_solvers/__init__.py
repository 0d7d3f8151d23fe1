"""The public solvers, one to a file, and the steps that they share.
Each checks its arguments, builds a problem, runs it, and returns a result.
"""
