"""The ``gpu-vr`` command, and the small cases on which it compares devices.
It uses the package as a user would, through its public names.
"""
