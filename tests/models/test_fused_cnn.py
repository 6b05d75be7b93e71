"""The kernels of the built-in weight model against PyTorch's own layers."""

from unittest.mock import patch

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from toy import scan, shaken

from unrolled_admm import load_model, reconstruct
from unrolled_admm.kernels import cnn
from unrolled_admm.kernels.compiler import Kernel
from unrolled_admm.kernels.elementary import log, sigmoid
from unrolled_admm.kernels.tracing import vectors


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 23), st.integers(1, 75), st.booleans(), st.sampled_from([1, 2]), st.sampled_from([(3, 5), (4, 9)])
)
def test_fused_and_plain_weight_maps_agree(height, width, real, sets, sizes):
    _, kspace, mask, maps = scan(height, width, coils=sets, sets=sets, real=real, dtype=torch.complex64)
    network = shaken("learned_regularizer", regularizer={"filters": sizes[0], "size": 3, "width": sizes[1]})
    with patch.object(cnn, "decode", side_effect=cnn.decode) as decode:
        fused, plain = (
            reconstruct(kspace, mask, maps=maps, real=real, model=load_model(network, fused=on), weights=True)
            for on in (True, False)
        )
    assert decode.call_count == 2
    torch.testing.assert_close(fused.weights[1:], plain.weights[1:], rtol=3e-3, atol=1e-5)
    torch.testing.assert_close(fused.image, plain.image, rtol=0, atol=1e-4)


def test_a_hook_on_a_layer_still_runs():
    network, seen = shaken("learned_regularizer"), []
    network.regularizer.fine.register_forward_hook(lambda *_: seen.append(True))
    reconstruct(*scan(dtype=torch.complex64)[1:3], model=network)
    assert len(seen) == 2


@pytest.mark.parametrize(
    ("ours", "theirs", "values"),
    [(log, torch.log, torch.logspace(-30, 30, 4001)), (sigmoid, torch.sigmoid, torch.linspace(-200, 200, 40001))],
)
def test_elementary_functions_agree_with_pytorch(ours, theirs, values):
    @Kernel
    def apply(source, target, count):
        for j in vectors(count):
            target[j] = ours(source[j])

    found = torch.empty_like(values)
    apply(values, found, len(values))
    torch.testing.assert_close(found.double(), theirs(values.double()), rtol=2e-6, atol=1e-7 * (ours is log) + 1e-30)
