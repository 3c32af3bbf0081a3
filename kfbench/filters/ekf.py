from kfbench.basics.components import param, register
from kfbench.basics.values import CovarianceOrBernoulli
from kfbench.filters.kalman import Kalman


@register("ekf")
class ExtendedKalman(Kalman):
    """The extended Kalman filter: `kalman` on the tangents of f and h.

    predict:  F = the slope of f at m      m = f(m)             P = F P F' + Q
    update:   H = the slope of h at m      S = H P H' + R       K = P H' / S
              m = m + K (y - h(m))         P = P - K S K'

    h is linearised once for all of a row's values. Where y is 0 or 1 with the mean p, `bernoulli`
    makes R = p (1 - p), and the evidence is the Bernoulli probability of y whatever R is. The
    update stays right where p rounds to 0 or 1.
    """

    R: CovarianceOrBernoulli = param(
        "bernoulli", "Measurement noise covariance; `bernoulli` on the logistic model only."
    )

    nonlinear = True
