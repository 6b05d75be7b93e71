"""The converged mode with implicit gradients."""

import pytest
import torch
from gradients import loss_of, slopes
from toy import noise, scan, shaken

from unrolled_admm import TrainingModule, load_model, reconstruct, save_model

QUICK = {"layers": 2, "implicit": True, "frozen_sigma": 0.05, "data_term": "penalty", "gamma": 0.02}
IMAGE, CLEAN, MASK, MAPS = scan(8, 6, coils=3)
KSPACE = CLEAN + 0.02 * noise(*CLEAN.shape)


def test_gradients_agree_with_differences():
    network = shaken("learned_scalars", **QUICK, mu=0.3, lam=0.2, stop_kkt=1e-9).double()
    assert reconstruct(KSPACE, MASK, maps=MAPS, model=network).stop_reasons == ("kkt",)
    automatic, numeric = slopes(lambda values: network(values, MASK, MAPS), KSPACE, 1e-5)
    assert automatic == pytest.approx(numeric, rel=1e-4)

    names, values = zip(*network.named_parameters(), strict=True)

    def with_parameters(flat):
        parts = (
            part.view_as(value) for part, value in zip(flat.split([v.numel() for v in values]), values, strict=True)
        )
        return torch.func.functional_call(network, dict(zip(names, parts, strict=True)), (KSPACE, MASK, MAPS))

    automatic, numeric = slopes(with_parameters, torch.cat([value.flatten() for value in values]), 1e-5)
    assert abs(numeric) > 1e-3
    assert automatic == pytest.approx(numeric, rel=1e-4)


def test_the_saved_tensors_do_not_grow_with_the_iterations():
    def saved_bytes(iterations, **keys):
        network, sizes = shaken("learned_regularizer", **QUICK | keys, max_iterations=iterations, stop_kkt=0), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda kept: sizes.append(kept.nbytes) or kept, lambda kept: kept
        ):
            image = network(KSPACE.to(torch.complex64), MASK, MAPS)
        assert image.requires_grad
        return sum(sizes), image

    (few, early), (many, late) = saved_bytes(100), saved_bytes(1000)
    assert few == many
    assert not early.equal(late)
    assert saved_bytes(100, implicit=False, layers=10)[0] > 2 * many


@pytest.mark.parametrize(("name", "axes"), [("learned_scalars", "schw"), ("classical", "schw"), ("classical", "tchw")])
def test_the_image_is_the_converged_one_by_every_way(name, axes, tmp_path):
    _, kspace, mask, maps = scan(8, 6, slices=2, coils=3)
    arguments, keys = {"maps": maps[:1], "axes": axes}, {"stop_kkt": 3e-3, "gamma": 0.02}
    wanted = reconstruct(kspace, mask, model=load_model(name, **keys), converge=True, **arguments)
    assert set(wanted.stop_reasons) == {"kkt"}
    save_model(load_model(name, **keys, implicit=True), tmp_path / "model.ckpt")
    network = load_model(tmp_path / "model.ckpt")
    assert reconstruct(kspace, mask, model=network, **arguments).image.equal(wanted.image)
    image = network(kspace.requires_grad_(), mask, **arguments)
    torch.testing.assert_close(image, wanted.image)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(loss_of(image), kspace, create_graph=True)


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|validation_step|barebones)")
def test_training_lowers_the_error_of_the_converged_image():
    from pytorch_lightning import Trainer

    network = load_model("learned_scalars", **QUICK, max_iterations=40)
    item = {"kspace": KSPACE[0].to(torch.complex64), "mask": MASK[0], "maps": MAPS[0], "target": IMAGE[0].abs().float()}

    def error():
        return (reconstruct(KSPACE, MASK, maps=MAPS, model=network).image.abs() - IMAGE.abs()).abs().mean()

    before = error()
    module = TrainingModule(network, optimizer={"scalar_lr": 0.3, "warmup_steps": 0})
    trainer = Trainer(max_steps=6, accelerator="cpu", barebones=True, limit_val_batches=0)
    with pytest.warns(UserWarning, match="reached max_iterations=40 before stop_kkt"):
        trainer.fit(module, torch.utils.data.DataLoader([item]))
    assert error() < 0.7 * before
