import math

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from unrolled_admm.mri.phantom import shepp_logan
from unrolled_admm.report.metrics import mean_metrics, score, slice_statistics, ssim, volume_metrics


def volumes():
    rng = np.random.default_rng(0)
    target = shepp_logan((31, 24)) * np.array([1, 0.5, 0.1])[:, None, None]
    return torch.tensor(np.abs(target + 0.03 * rng.standard_normal(target.shape))), torch.tensor(target)


def test_metrics_agree_with_scikit_image_used_as_fastmri_uses_it():
    image, target = volumes()
    x, y, ours = image.numpy(), target.numpy(), score(image, target)
    assert ours["psnr"] == pytest.approx(peak_signal_noise_ratio(y, x, data_range=y.max()))
    slices = [structural_similarity(a, b, data_range=y.max()) for a, b in zip(y, x, strict=True)]
    assert ours["ssim"] == pytest.approx(np.mean(slices), abs=1e-10)
    assert ours["nmse"] == pytest.approx(np.linalg.norm(x - y) ** 2 / np.linalg.norm(y) ** 2)


@pytest.mark.parametrize("scale", [1e-23, 1e-8, 1e13])
def test_scale_changes_nothing_in_single_precision(scale):
    image, target = volumes()
    x, y = (image * scale).float(), (target * scale).float()
    assert score(x, y) == pytest.approx(score(image, target), rel=1e-5)
    assert ssim(x, y, y.max()).tolist() == pytest.approx(ssim(image, target, 1.0).tolist(), abs=1e-4)


def test_slices_can_be_scored_apart():
    image, target = volumes()
    rows = torch.cat([slice_statistics(image[[index]], target[[index]], 1.0) for index in (2, 0, 1)])
    assert volume_metrics(rows) == pytest.approx(score(image, target))


def test_the_papers_psnr_matches_its_table():
    phantom = torch.tensor(shepp_logan())
    metrics = score(1.01 * phantom, phantom)
    assert (metrics["rlne"], metrics["paper_psnr"]) == pytest.approx((0.01, 50.15), rel=1e-4)


def test_ssim_is_differentiable():
    image, target = (values[:2, 10:19, 8:16] for values in volumes())
    assert torch.autograd.gradcheck(lambda x: ssim(x, target, torch.tensor([1.0, 2.0])), image.requires_grad_())


def test_undefined_metrics_stay_out_of_the_mean():
    image, target = volumes()
    assert score(target, target)["psnr"] == math.inf
    assert math.isnan(score(image[:, :5], target[:, :5])["ssim"])
    assert mean_metrics([score(image, 0 * target), score(image, target)]) == score(image, target)
