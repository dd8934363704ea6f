"""The data term of a call: its operator, put together with what is known of the noise."""

from torch import Tensor

from pnpd_torch.operators.blur_model import BlurModel
from pnpd_torch.operators.clipped_blur import ClippedBlur
from pnpd_torch.operators.counts import PoissonOperator
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.filters import MakeFilters
from pnpd_torch.operators.least_squares import InMetric, LeastSquares, MaskedLeastSquares
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.model import ForwardModel, ImagingOperator
from pnpd_torch.operators.periodic_blur import PeriodicBlur
from pnpd_torch.operators.poisson_blur import PoissonBlur
from pnpd_torch.operators.sensor import ClippingSensor, Sensor
from pnpd_torch.operators.weighted_blur import WeightedBlur
from pnpd_torch.solvers.algorithm import Algorithm
from pnpd_torch.solvers.problem import Observation


def choose_data_term(
    observation: Observation, algorithm: Algorithm, filters: MakeFilters
) -> DataTerm:
    observed, operator, is_open, *_ = observation
    if not isinstance(operator, ImagingOperator):
        return _of_a_psf(observation, operator, algorithm, filters)
    model = operator.model(observed, is_open, filters)
    if observation.photons is not None:
        return _of_photons(observation, model, *observation.photons)
    term = _of_a_model(observation, model)
    return InMetric(term) if algorithm.prox == "metric" else term


def _of_a_psf(
    observation: Observation, psf: Tensor, algorithm: Algorithm, filters: MakeFilters
) -> DataTerm:
    observed, _, is_open, missing, levels, _, _, weights, photons, *_ = observation
    if missing is None and not is_open and levels is None and photons is None:
        return PeriodicBlur(observed, psf, filters)

    def masked(seen: Tensor) -> MaskedBlur:
        if levels is None:
            return MaskedBlur(seen, psf, missing, is_open, filters)
        return ClippedBlur(seen, psf, missing, is_open, levels, filters)

    if photons is not None:
        return PoissonBlur(observed, psf, *photons, masked)
    blur = masked(observed)
    term = blur if weights is None else WeightedBlur(blur, weights)
    return symmetric_form(term) if algorithm.symmetric else term


def symmetric_form(term: MaskedBlur | WeightedBlur) -> DataTerm:
    """The same data with the mask on both sides of S⁻¹, for one more FFT pair."""
    blur, weights = (term.masked, term.weights) if isinstance(term, WeightedBlur) else (term, None)
    weights = None if weights is None else blur.enlarge(weights)
    return MaskedLeastSquares(BlurModel(blur), blur.sensor, blur.start, weights)


def _sensor(observation: Observation, observed: Tensor) -> Sensor:
    missing, levels = observation.missing, observation.levels
    known = observed.new_ones((1,) * observed.ndim).bool() if missing is None else ~missing
    if levels is None:
        return Sensor(observed, known)
    return ClippingSensor(observed, known, levels, observation.observed)


def _of_a_model(observation: Observation, model: ForwardModel) -> LeastSquares | MaskedLeastSquares:
    observed, missing, gains = observation.observed, observation.missing, model.gains()
    start = model.start(observed, missing)
    observed = observed if gains is None else gains * observed
    if missing is None and observation.levels is None:
        return LeastSquares(model, observed, start)
    return MaskedLeastSquares(model, _sensor(observation, observed), start, observation.weights)


def _of_photons(
    observation: Observation, model: ForwardModel, read_noise: Tensor, background: Tensor
) -> DataTerm:
    if model.gains() is not None:
        raise ValueError("the views' noise and likelihood both give the noise; leave out one")
    variance = read_noise.square()
    sensor = _sensor(observation, observation.observed.maximum(-variance))
    return PoissonOperator(model, sensor, variance, background)
