"""What solvers return, and how it prints, plots and is saved."""
