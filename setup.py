"""Install ``host/`` and ``kernels/`` under the one public name, ``gpu_vr``."""

from setuptools import find_packages, setup

own = find_packages(include=["gpu_vr", "gpu_vr._*"])
linked = find_packages(include=["host", "kernels", "kernels.*"])

setup(
    packages=own + [f"gpu_vr.{name}" for name in linked],
    package_dir={"gpu_vr": "gpu_vr", "gpu_vr.host": "host", "gpu_vr.kernels": "kernels"},
    package_data={"gpu_vr": ["py.typed"], "gpu_vr.host": ["*.txt"], "gpu_vr.kernels.cuda": ["*.cu", "*.cuh"]},
)
