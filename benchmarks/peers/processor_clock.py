"""A plug-in with which `trainer.max_time` counts processor time, so that other load does not shorten a run."""

import time
from types import SimpleNamespace

from pytorch_lightning.callbacks import timer

timer.time = SimpleNamespace(monotonic=time.process_time)
