"""What pilot paths and scans of the graphs find out about a problem, before it is sampled."""
