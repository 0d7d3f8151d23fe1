"""The package's own exceptions."""


class ModelError(ValueError):
    """A model's function cannot be traced, has the wrong shape, or does not suit the chosen method."""


class DeviceError(RuntimeError):
    """The device that was asked for is missing or has failed, or a Dask worker has another version of gpu_vr."""


class NumericalError(ArithmeticError):
    """Paths or fitted coefficients turned NaN or infinite.

    ``count`` is the number of such paths and ``first_index`` is the lowest of their indices, where these are known.
    """

    def __init__(self, message: str, count: int | None = None, first_index: int | None = None) -> None:
        super().__init__(message)
        self.count = count
        self.first_index = first_index
