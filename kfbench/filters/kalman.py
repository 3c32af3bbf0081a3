from kfbench.components import REQUIRED, param, register
from kfbench.filters import steps
from kfbench.filters.base import GaussianFilter
from kfbench.filters.driver import Kernels
from kfbench.values import Covariance


@register("kalman")
class Kalman(GaussianFilter):
    """The Kalman filter.

    predict:  m = A m + b            P = A P A' + Q
    update:   S = C P C' + R         K = P C' / S
              m = m + K (y - C m)    P = P - K S K'
    """

    Q: Covariance = param(REQUIRED, "Process noise covariance.")
    R: Covariance = param(REQUIRED, "Measurement noise covariance.")

    kernels = Kernels(steps.predict, steps.update)
