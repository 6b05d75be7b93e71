"""`reconstruct`, `Network` and `Fourier` read k-space, masks and maps by the same rules."""

import pytest
import torch
from toy import scan, shaken

from unrolled_admm import Fourier, InputError, Network, Problem, load_model, reconstruct

NETWORK = shaken("learned_scalars", layers=2)
each_door = pytest.mark.parametrize(
    "door", [NETWORK, lambda kspace, mask, maps=None: reconstruct(kspace, mask, maps=maps, model=NETWORK).image]
)
pairs = torch.view_as_real


@each_door
@pytest.mark.parametrize("slices", [1, 3])
def test_maps_without_a_slice_axis_serve_every_slice(door, slices):
    _, kspace, mask, maps = scan(slices=slices, coils=3)
    expected = door(kspace, mask, maps[:1].expand_as(kspace))
    for form in (maps[0], maps[:1], maps[:1, None], pairs(maps[0]), maps[0].numpy()):
        torch.testing.assert_close(door(kspace, mask, form), expected)


@each_door
@pytest.mark.parametrize("width", [10, 12])
def test_the_layout_of_the_fastmri_package(door, width):
    _, kspace, mask, maps = scan(12, width, coils=2, lines=True)
    line = mask[0, 0]
    torch.testing.assert_close(door(pairs(kspace[0, 0]), line.float()[None, :, None]), door(kspace[0, 0], line))
    batched = line[None, None, None, :, None]
    torch.testing.assert_close(door(pairs(kspace), batched, pairs(maps)), door(kspace, line, maps))


@each_door
def test_a_mask_that_may_be_rows_or_columns_is_refused(door):
    _, kspace, mask, _ = scan(12, 10, lines=True)
    torch.testing.assert_close(door(kspace, mask.mT), door(kspace, mask))
    with pytest.raises(InputError, match="rows, or columns"):
        door(kspace[..., :10, :], mask.mT)


@each_door
def test_one_slice_of_several_coils_needs_its_slice_axis(door):
    _, kspace, mask, maps = scan(coils=3)
    with pytest.raises(InputError, match=r"\(1, C, H, W\)"):
        door(kspace[0], mask[0], maps[0])


def test_fourier_takes_the_same_forms():
    image, kspace, mask, maps = scan(coils=3, lines=True)
    for operator in (Fourier(mask[0, 0].numpy(), maps[0].numpy()), Fourier(mask.mT, pairs(maps))):
        torch.testing.assert_close(operator(image[0]), kspace)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda image, kspace, mask: Fourier(mask.mT), "rows, or columns"),
        (lambda image, kspace, mask: Fourier(mask)(image.mT), r"an image of shape \(1, 10, 12\)"),
        (lambda image, kspace, mask: Fourier(mask)(pairs(image)), "an image of shape"),
        (lambda image, kspace, mask: Fourier(mask, real=True)(image), "is for real images"),
        (lambda image, kspace, mask: Fourier(mask).adjoint(pairs(kspace)), r"need \(S, 1, H, 10\)"),
        (lambda image, kspace, mask: Problem(Fourier(mask), kspace[0]).start(), "k-space of shape"),
        (lambda image, kspace, mask: NETWORK(kspace.expand(1, 2, -1, -1), mask), "needs coil maps"),
    ],
)
def test_what_would_be_misread_is_named(use, message):
    with pytest.raises(InputError, match=message):
        use(*scan(lines=True)[:3])


def test_reconstruct_runs_a_subclasss_forward():
    class Doubled(Network):
        def forward(self, *arguments):
            return 2 * super().forward(*arguments)

    (_, kspace, mask, _), network = scan(slices=2), Doubled(load_model("learned_scalars").config)
    expected = 2 * reconstruct(kspace, mask, model="learned_scalars").image
    torch.testing.assert_close(reconstruct(kspace, mask, model=network).image, expected)
    with pytest.raises(InputError, match="Doubled has its own forward"):
        reconstruct(kspace, mask, model=network, converge=True)
    with pytest.raises(InputError, match="cannot be replaced in a Doubled"):
        load_model(network, fused=False)
