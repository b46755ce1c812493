"""A Hugging Face Trainer callback that marks steps and logs the plan's figures.

trainer = Trainer(...)
SpectraCallback(config="fabric.yaml", out="runs/a").add_to(trainer)
"""

from typing import Any

from transformers import Trainer, TrainerCallback

import spectra_torch


class SpectraCallback(TrainerCallback):
    """Takes the arguments of spectra_torch.attach."""

    def __init__(self, **options: Any) -> None:
        self.plugin = spectra_torch.attach(**options)

    def add_to(self, trainer: Trainer) -> None:
        """Goes first, because Trainer shows one dictionary to its callbacks in turn, and loggers are callbacks."""
        trainer.callback_handler.callbacks.insert(0, self)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.plugin.step()

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        figures = {f"spectra/{name}": value for name, value in self.plugin.figures.items()}
        if logs is not None:
            logs.update(figures)
        if state.log_history:
            state.log_history[-1].update(figures)
