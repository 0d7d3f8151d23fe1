"""Install ``host/`` and ``kernels/`` under the one public name, ``gpu_vr``."""

from setuptools import setup

setup(
    packages=[
        "gpu_vr",
        "gpu_vr._methods",
        "gpu_vr.host",
        "gpu_vr.kernels",
        "gpu_vr.kernels.cpu",
        "gpu_vr.kernels.cuda",
    ],
    package_dir={"gpu_vr": "gpu_vr", "gpu_vr.host": "host", "gpu_vr.kernels": "kernels"},
    package_data={"gpu_vr": ["py.typed"], "gpu_vr.kernels.cuda": ["*.cu", "*.cuh"]},
)
