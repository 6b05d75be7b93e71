"""Scoring a model without a reference: it gets some of a scan's samples, and must predict the others.

See Yaman et al., Self-supervised learning of physics-guided reconstruction neural networks without fully sampled
reference data, 2020.
"""

from torch import Tensor, nn

from unrolled_admm.models.interface import as_taken, images_of, measure_for, solve_with
from unrolled_admm.models.network import Network
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.sampling.layout import as_lines
from unrolled_admm.mri.scale import divided
from unrolled_admm.operators.arithmetic import energy, scaled


class HeldOutSplit:
    """An `arranged` scan without its `hidden` samples, as the `measurement` that a model is given."""

    def __init__(self, network: nn.Module, scan: Arrays, hidden: Tensor, *, real: bool) -> None:
        self.network = network
        scan = as_taken(network, scan)
        self.measurement = measure_for(network, scan._replace(mask=as_lines(scan.mask & ~hidden)), real=real)
        self.unseen = self.measurement.encoding.under(as_lines(hidden))
        self.answer = divided(self.unseen.pack(scan.kspace), self.measurement.data_scale)

    def squares(self, image: Tensor) -> Tensor:
        """The squared errors (S, samples) of the solver's image, at its scale. Samples that are not hidden have 0."""
        return energy(self.unseen(image) - self.answer).flatten(1)

    def error(self) -> Tensor:
        """The sum of those errors for each slice, at the scan's scale. Only a solver gives it no gradient."""
        network, measurement = self.network, self.measurement
        is_solver = isinstance(network, Network) and network.config.layers is None
        image = solve_with(network, measurement).image if is_solver else images_of(network, measurement)[0]
        return scaled(self.squares(image).sum(1), measurement.data_scale.square())
