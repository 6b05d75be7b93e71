"""The learned regulariser of a series, the ghosts that the 2-D one sees, and networks that grow."""

import numpy as np
import pytest
import torch
from scenes import ball, coils, direct_sum, error, random_mask, series, spokes

from unrolled_admm import InputError, fft2c, load_model, reconstruct
from unrolled_admm.models.interface import measure_for
from unrolled_admm.models.loading import grown_model
from unrolled_admm.mri.aliasing import Aliasing
from unrolled_admm.mri.shapes import fit_scan
from unrolled_admm.operators.arithmetic import inner

SHAPE = (24, 20)


def scan(frames, count=1, along=False):
    """The frames, each under another phase, with their k-space and its arguments."""
    images = series(frames, *SHAPE) * np.exp(0.3j * np.arange(frames)[:, None, None] * np.linspace(-1, 1, 20))
    seen = images[:, None] * (coils(count, *SHAPE) if count > 1 else 1)
    if along:
        points = np.stack([spokes(8, SHAPE, 8 * frame) for frame in range(frames)])
        kspace = np.stack([direct_sum(*each) for each in zip(seen, points, strict=True)])
        return images, kspace.astype("c8"), {"trajectory": points, "shape": SHAPE, "axes": "tchw"}
    mask = random_mask(frames, 1, 20, rate=0.25, centre=3)
    return images, fft2c(seen).astype("c8"), {"mask": mask, "axes": "tchw"}


@pytest.mark.parametrize(("frames", "count", "along"), [(2, 1, False), (5, 3, False), (26, 1, False), (4, 3, True)])
def test_pretrained_solves_any_series_as_one_problem_on_both_paths(frames, count, along):
    images, kspace, arguments = scan(frames, count, along)
    found = reconstruct(kspace, model="pretrained", **arguments)
    assert len(found.iterations) == 1
    apart = error(reconstruct(kspace, by_plane=True, **arguments).image, images)
    assert error(found.image, images) < (1.25 if along else 1) * apart  # on so few pixels, spokes leave little to share
    plain = reconstruct(kspace, model=load_model("pretrained", series=True, fused=False), **arguments)
    assert error(plain.image, found.image) < 5e-3


def test_by_plane_takes_the_weights_for_slices():
    _, kspace, arguments = scan(3)
    apart = reconstruct(kspace, model="pretrained", by_plane=True, **arguments)
    np.testing.assert_array_equal(apart.image, reconstruct(kspace, arguments["mask"], model="pretrained").image)


@pytest.mark.parametrize("real", [False, True])
def test_the_converged_mode_solves_its_problem(real):
    images, _, arguments = scan(4)
    found = reconstruct(fft2c(abs(images))[:, None], model="pretrained", converge=True, real=real, **arguments)
    assert found.stop_reasons == ("kkt",) and np.iscomplexobj(found.image) != real
    assert error(found.image, images) < 0.15


def test_the_phase_between_the_frames_survives():
    images, kspace, arguments = scan(3)
    found = reconstruct(kspace, model="pretrained", **arguments).image
    turn = np.angle(found[2] * found[0].conj() * (images[2] * images[0].conj()).conj())
    assert abs(turn[abs(images[0]) > 0]).max() < 0.2


def test_w_of_a_series_has_its_adjoint_and_a_norm_of_at_most_one():
    _, kspace, arguments = scan(26)
    network = load_model("pretrained_series")
    measurement = measure_for(network, fit_scan(kspace.astype("c16"), maps=None, **arguments)[0], real=False)
    generator, operator = torch.Generator().manual_seed(0), network.regularizer.operator(measurement)
    with torch.no_grad():
        image = torch.randn(measurement.first.shape, dtype=torch.complex128, generator=generator)
        dual = torch.randn(operator(image).shape, dtype=torch.float64, generator=generator)
        torch.testing.assert_close(inner(operator(image), dual), inner(image, operator.adjoint(dual)))
        for _ in range(20):
            image = operator.adjoint(operator(image / image.norm()))
    assert 0.8 < image.norm() <= 1 + 1e-9


@pytest.mark.parametrize("count", [1, 4])
def test_the_ghosts_lie_where_a_point_aliases_to(count):
    image, maps = torch.zeros(1, 32, 48, dtype=torch.complex128), torch.from_numpy(coils(count, 32, 48))
    image[0, 9, 5] = 1
    network = load_model("learned_regularizer", normalise=False)
    measurement = network.measure(fft2c(maps * image)[None], torch.arange(48) % 4 == 0, maps)
    wanted = torch.zeros(32, 48, dtype=torch.float64)
    for column in (17, 29, 41):
        wanted[9, column] = (maps[:, 9, column].conj() * maps[:, 9, 5]).sum().abs()
    torch.testing.assert_close(Aliasing(measurement)(image)[0].abs(), wanted, atol=1e-4, rtol=0)


def test_a_grown_network_starts_from_the_trained_one():
    kspace, mask = fft2c(ball(*SHAPE)), random_mask(20)
    wanted = reconstruct(kspace, mask, model="pretrained_v2").image
    richer = grown_model("pretrained_v2", regularizer={"aliasing_every": 2})
    np.testing.assert_allclose(reconstruct(kspace, mask, model=richer).image, wanted, atol=1e-9)
    wider = grown_model("pretrained_v2", regularizer={"width": 40, "depth": 3})
    np.testing.assert_allclose(reconstruct(kspace, mask, model=wider).image, wanted, atol=1e-9)
    wider(torch.from_numpy(kspace), torch.from_numpy(mask)).abs().sum().backward()
    assert wider.regularizer.coarse[2].weight.grad.any() and wider.regularizer.merge.weight.grad[:32, 32:].any()
    old, new = (each.scalars()["sigma"].tolist() for each in (richer, grown_model("pretrained_v2", layers=20)))
    assert new == old[:2] + [x for at in range(2, 10, 2) for x in old[at : at + 2] * 2] + old[10:]
    for keys, message in (({"layers": 4}, "cannot take layers away"), ({"regularizer": {"width": 8}}, "cannot make")):
        with pytest.raises(InputError, match=message):
            grown_model("pretrained_v2", **keys)
