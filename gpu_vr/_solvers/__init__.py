"""The public solvers, one to a file. Each checks its arguments, builds a problem, runs it, and returns a result."""
