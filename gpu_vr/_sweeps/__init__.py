"""Many questions in one call: scenarios, times, books and wide payoffs.

All of them become *rows* of one program. ``sweep.py`` has the steps in order.
"""
