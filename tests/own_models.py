"""Models as researchers write them. Importing this file registers them, so it also serves as a plug-in."""

import torch
from torch import nn

from unrolled_admm import register_model


def gradient(measurement, image):
    return measurement.encoding.adjoint(measurement.encoding(image) - measurement.data)


@register_model("awkward")
class Awkward(nn.Module):
    """It has one of everything that a stack of the package's layers lacks."""

    def __init__(self, steps=2, channels=3, dilations=(1,)):
        super().__init__()
        self.steps, self.grid = steps, {}
        self.cnn = nn.Sequential(
            nn.LazyConv2d(channels, 3, padding=dilations[0], dilation=dilations[0]),
            nn.BatchNorm2d(channels),
            nn.Dropout(0.3),
            nn.Conv2d(channels, 2, 1),
        )
        self.mixing = nn.Conv2d(1, 1, 3, padding=1, dtype=torch.complex64)
        self.unused = nn.Linear(2, 2)
        self.frozen = nn.Parameter(torch.tensor(0.05), requires_grad=False)
        self.register_buffer("phase", torch.exp(1j * torch.rand(())))

    def get_extra_state(self):
        return {"note": "not a tensor"}

    def set_extra_state(self, state):
        assert state == self.get_extra_state()

    def forward(self, measurement):
        image = measurement.first
        window = self.grid.setdefault(image.shape[1:], torch.ones(image.shape[1:]))  # kept from one call to the next
        for _ in range(self.steps):
            change = self.cnn(torch.view_as_real(image).movedim(-1, 1)).float()
            change = torch.complex(change[:, 0], change[:, 1]) + self.phase * self.mixing(image[:, None])[:, 0]
            image = image - gradient(measurement, image) + self.frozen * window * change
        return image


@register_model("descent")
class Descent(nn.Module):
    """Steps along the gradient of the misfit, for any axes. With `learns` false it has no parameters."""

    def __init__(self, steps=3, axes="hw", sets=1, learns=True):
        super().__init__()
        self.steps, self.image_axes, self.map_sets, self.seen = steps, axes, sets, []
        self.length = nn.Parameter(torch.tensor(0.3)) if learns else 1.0

    def forward(self, measurement):
        self.seen.append(measurement)
        image = 0 * measurement.first
        for _ in range(self.steps):
            image = image - self.length * gradient(measurement, image)
        return image
