"""The extended Kalman filter, in discrete time."""

from __future__ import annotations

from dataclasses import dataclass

from nlox_ctrl.filters.filter import Filter


@dataclass(frozen=True, eq=False, repr=False)
class EKF(Filter):
    """The extended Kalman filter. `nc.tune` chooses the noise settings from data.

    Noises and errors are standard deviations in the signal's own unit: one number for all, one for
    each signal, or a dict by name. `process_noise` and `measurement_noise` may also be covariance
    matrices. Estimates stay within the states' bounds.

    Args:
        plant: The model.
        process_noise: The noise added to each state in a sample, besides the effect of the inputs'
            `disturbance`. The default is the state's `noise`, or else 0.1 % of its typical range.
        measurement_noise: The default is each output's `noise`, or else 0.1 % of its range.
        first_guess: The state before the first measurement. By default the filter starts from the
            mean and the covariance of the plant's initial states.
        guess_error: The error of the first guess. By default it is 30 % of each state's range if
            `first_guess` is given, or else 1 % on top of the initial states' own spread.
        estimate_parameters: Also estimate the parameters that have bounds; see `parameters`.
        parameter_noise: How much those parameters change in a sample, as a share of their spread:
            by default 0.01 when they are estimated, and 1 when they are not.
        outlier_limit: Reject a measurement that is this many standard deviations from its
            prediction, at most twice in a row. By default none is rejected.
        band_factor: Widens the error bands of `assess`, and leaves the estimates as they are. The
            default is 1; `nc.tune` fits it, so that a 90 % band holds 90 % of the errors.
        lab_delay: Lab results will arrive in service, about this many samples after they are
            sampled. The filter then takes them as `lab=`. `nc.tune` fits how it learns from them.

    Examples:
        >>> x_hat = nc.EKF(plant, process_noise=1e-4).run(run.y, run.u)
    """
