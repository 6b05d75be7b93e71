"""The train command's entry point. It imports Lightning only once the options are known to be good."""

from collections.abc import Mapping, Sequence
from typing import Any

from unrolled_admm.cli.options.command import run_command
from unrolled_admm.cli.options.job import Command, Job

HELP = """
Train the layers on a folder of scans.

Usage: python train.py [key=value ...]        (installed: unrolled-admm-train)

  python train.py                                         a short run on generated data
  python train.py data.root=DIR output=run model=learned_regularizer mask=random
  python train.py data.root=DIR output=run model=learned_regularizer mask=random resume=true
  python train.py -m model.algorithm=sgs,generalized

  data.root=DIR    holds train/ and val/, or fastMRI's own folder names
  output=DIR       gets best.ckpt, last.ckpt and TensorBoard events [outputs/train/<time>]
  model=NAME       learned_scalars [default] or learned_regularizer; change a value with,
                   say, model.layers=20 or model.learn.sigma=shared
  mask=KIND        as in eval.py [random];  or mask_file=FILE
  init=FILE        start from a checkpoint, or from `pretrained`
  trainer.max_steps=N   trainer.max_time=00:00:10:00   trainer.devices=2
  data.batch_size=N     data.crops=[[32,256]]          augment.flip=0.5
  loss.l1=1  loss.mse=0  loss.ssim=0                   optimizer.lr=0.004

  --config FILE    read options from a YAML file
  --cfg job        print every option with its value, and stop
  -m, --multirun   one job for each combination of a,b values, in DIR/0, DIR/1, ...
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    return run_command(COMMAND, argv)


def _run(job: Job) -> int:
    from unrolled_admm.cli.train.run import train

    return train(job)


def _implied(given: Mapping[str, Any]) -> list[str]:
    if "recipe" in given:
        return []
    words = [] if {"mask", "mask_file", "data.mask_files"} & set(given) else ["mask=random"]
    if given.get("data.root") is None and not {"trainer.max_steps", "trainer.max_time"} & set(given):
        words.append("trainer.max_steps=1000")
    return words


COMMAND = Command("train", _run, HELP, ("data.root", "init"), _implied, model_keys=("init",))
