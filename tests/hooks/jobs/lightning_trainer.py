"""Six optimizer steps of two micro-batches each, logged to CSV."""

import sys
import time

import lightning
import torch
from leaving import settle
from lightning.pytorch.loggers import CSVLogger
from spectra_lightning import SpectraCallback


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(100, 10)

    def training_step(self, batch):
        time.sleep(0.05)
        return self.layer(batch).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


trainer = lightning.Trainer(
    accelerator="cpu",
    devices=2,
    strategy="ddp",
    max_steps=6,
    accumulate_grad_batches=2,
    logger=CSVLogger(sys.argv[1], name="logs", version=0),
    callbacks=[SpectraCallback(out=f"{sys.argv[1]}/run")],
    enable_checkpointing=False,
    enable_progress_bar=False,
)
trainer.fit(Model(), torch.utils.data.DataLoader(torch.randn(64, 100), batch_size=2))
settle()
