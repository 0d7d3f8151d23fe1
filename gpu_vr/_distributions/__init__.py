"""``distribution``: each entry's paths are reduced to a histogram, on as many levels and paths as its error needs."""
