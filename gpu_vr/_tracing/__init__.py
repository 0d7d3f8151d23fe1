"""From NumPy-style functions to expression graphs: their derivatives, their saved form, and their lowering to
listings. Nothing here knows what an SDE is.
"""
