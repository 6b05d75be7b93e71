"""The optimiser for any model: which parameters get which learning rate, and which are preconditioned and decayed."""

from typing import Any

from torch import nn

from unrolled_admm.models.hybrid import HybridNetwork
from unrolled_admm.models.network import Network
from unrolled_admm.models.parameters import scalars_and_others
from unrolled_admm.models.weight_models import WeightModel
from unrolled_admm.training.config import OptimizerConfig
from unrolled_admm.training.soap import Soap


def make_optimizer(model: nn.Module, config: OptimizerConfig) -> Soap:
    """The first group holds the layers' scalars, and may be empty. Stored runs depend on the groups and their order."""
    scalars, others = scalars_and_others(model)
    is_own = isinstance(model, HybridNetwork) or not isinstance(model, Network)
    matrices = _matrices(model, is_own=is_own)
    known = set(map(id, matrices))
    groups: list[dict[str, Any]] = [{"params": scalars}]
    if rest := [value for value in others if id(value) not in known]:
        groups.append({"params": rest})
    if matrices:
        steps = {"rotate": config.name == "soap", "bounded": is_own, "weight_decay": config.weight_decay}
        groups.append({"params": matrices, **steps})
    return Soap(groups)


def _matrices(model: nn.Module, *, is_own: bool) -> list[nn.Parameter]:
    """Filters, and the weights of convolutions and linear layers. A weight model names its own."""
    weight_models = [module for module in model.modules() if isinstance(module, WeightModel)]
    found = [value for module in weight_models for value in module.matrices()]
    if is_own:
        taken = {id(value) for module in weight_models for value in module.parameters()}
        named = [value for name, value in model.named_parameters() if name.rpartition(".")[2] == "weight"]
        found += [value for value in named if value.ndim > 1 and id(value) not in taken]
    return list({id(value): value for value in found}.values())
