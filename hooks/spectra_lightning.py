"""A Lightning callback that marks steps and logs the plan's figures.

Trainer(callbacks=[SpectraCallback(config="fabric.yaml", out="runs/a")])
"""

from typing import Any

import spectra_torch

try:
    from lightning.pytorch import Callback
except ImportError:
    from pytorch_lightning import Callback


class SpectraCallback(Callback):
    """Takes the arguments of spectra_torch.attach. It holds no plugin, so ddp_spawn can pickle it."""

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._global_step = 0

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        spectra_torch.attach(**self._options)

    def on_train_batch_start(self, trainer: Any, *unused: Any, **also_unused: Any) -> None:
        self._global_step = trainer.global_step

    def on_train_batch_end(self, trainer: Any, *unused: Any, **also_unused: Any) -> None:
        if trainer.global_step == self._global_step:
            return  # still accumulating
        plugin = spectra_torch.attach(**self._options)
        plugin.step()
        if figures := {f"spectra/{name}": value for name, value in plugin.figures.items()}:
            for logger in trainer.loggers:
                logger.log_metrics(figures, step=trainer.global_step)
