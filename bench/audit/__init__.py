"""An audit of ``rmse=`` on problems that are drawn at random, each with a true value from outside the solver."""
