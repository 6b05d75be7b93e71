import numpy as np
import pytest
import pywt
import torch
from toy import noise, scan

from unrolled_admm import FilterBank, FiniteDifference, Fourier, InputError, Wavelet
from unrolled_admm.mri.cartesian import Cartesian, CompactCartesian
from unrolled_admm.operators.phase_split import PhaseSplit, smooth_phase


def fourier(kind, **options):
    def build(shape, real):
        _, _, mask, maps = scan(*shape, slices=2, **options)
        if kind is Fourier:
            return Fourier(mask, maps, real=real)
        return kind(mask, shape, maps, real=real, squared_norm=None)

    return build


def phase_split(shape, real):
    bank = FilterBank(noise(4, 3, 3, dtype=torch.float64), shape)
    return bank if real else PhaseSplit(bank, smooth_phase(noise(2, *shape)))


OPERATORS = {
    "phase split": phase_split,
    "difference": lambda shape, real: FiniteDifference(),
    "haar": lambda shape, real: Wavelet(),
    "db3, 3 levels": lambda shape, real: Wavelet("db3", 3),
    "bank 3": lambda shape, real: FilterBank(noise(4, 3, 3, dtype=torch.float64), shape),
    "bank 4": lambda shape, real: FilterBank(noise(2, 4, 4, dtype=torch.float64), shape),
    "fourier": fourier(Fourier),
    "fourier, coils": fourier(Fourier, coils=3),
    "dense": fourier(Cartesian, coils=2),
    "dense, lines": fourier(Cartesian, lines=True),
    "compact": fourier(CompactCartesian),
    "compact, lines and coils": fourier(CompactCartesian, coils=3, lines=True),
}
each_operator = pytest.mark.parametrize("name", OPERATORS)
each_field = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def matrix(operator, shape, dtype):
    """The operator on the first slice as a real matrix."""
    basis = torch.eye(shape[0] * shape[1], dtype=dtype).reshape(-1, 1, *shape).expand(-1, 2, -1, -1)
    columns = [operator(unit * image)[0] for unit in ((1, 1j) if dtype.is_complex else (1,)) for image in basis]
    return torch.stack([(torch.view_as_real(c) if c.is_complex() else c).flatten() for c in columns], 1)


@each_operator
@each_field
@pytest.mark.parametrize("shape", [(6, 8), (7, 5), (1, 3)])
def test_adjoint_and_norm_bound(name, dtype, shape):
    operator = OPERATORS[name](shape, not dtype.is_complex)
    image = noise(2, *shape, dtype=dtype)
    dual = noise(*operator(image).shape, seed=1, dtype=operator(image).dtype)
    assert operator.adjoint(dual).dtype == dtype
    assert (operator(image).conj() * dual).sum().real == pytest.approx(
        (image.conj() * operator.adjoint(dual)).sum().real
    )
    assert torch.linalg.matrix_norm(matrix(operator, shape, dtype), 2) ** 2 <= operator.squared_norm + 1e-12


@each_operator
@each_field
def test_gradcheck(name, dtype):
    operator = OPERATORS[name]((3, 4), not dtype.is_complex)
    image = noise(2, 3, 4, dtype=dtype).requires_grad_()
    assert torch.autograd.gradcheck(lambda u: operator.adjoint(operator(u)), image, fast_mode=True)


@pytest.mark.parametrize("shape", [(6, 8), (7, 5), (2, 3)])
def test_filter_bank_norm_is_exact(shape):
    operator = FilterBank(noise(3, 5, 5, dtype=torch.float64), shape)
    assert torch.linalg.matrix_norm(matrix(operator, shape, torch.float64), 2) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("name", "levels"), [("haar", 1), ("haar", 3), ("db2", 1), ("sym4", 2), ("coif1", 2)])
def test_wavelet_is_pywavelets_stationary_transform(name, levels):
    image = noise(1, 16, 24, dtype=torch.float64)
    low, *details = pywt.swt2(image[0].numpy(), name, levels, norm=True, trim_approx=True)
    wavelet = Wavelet(name, levels)
    np.testing.assert_allclose(wavelet(image)[0], [low, *(band for level in details for band in level)], atol=1e-12)
    np.testing.assert_allclose(wavelet.adjoint(wavelet(image)), image, atol=1e-10)


@pytest.mark.parametrize("name", ["bior2.2", "dmey", "morl", "nonsense"])
def test_unsuitable_wavelets_are_refused(name):
    with pytest.raises(InputError, match=name):
        Wavelet(name)


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("kind", [Cartesian, CompactCartesian])
def test_a_models_encoding_is_an_isometry_of_the_centred_one(kind, lines):
    _, kspace, mask, maps = scan(7, 6, slices=2, coils=2, lines=lines)
    centred, compact, image = (
        Fourier(mask, maps),
        kind(mask, (7, 6), maps, real=False, squared_norm=None),
        noise(2, 7, 6),
    )
    assert len(compact.axes) == (1 if lines else 2)
    misfits = centred(image) - kspace, compact(image) - compact.pack(kspace)
    torch.testing.assert_close(*(misfit.flatten(1).norm(dim=1) for misfit in misfits))
    torch.testing.assert_close(centred.adjoint(misfits[0]), compact.adjoint(misfits[1]))
