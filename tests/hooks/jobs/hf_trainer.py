"""Six optimizer steps of two micro-batches each. The callback is added if a run folder is given."""

import json
import sys
import tempfile
import time

import torch
from leaving import settle
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainerCallback, TrainingArguments


class Logger(TrainerCallback):
    def on_log(self, args, state, control, logs, **kwargs):
        time.sleep(0.1)
        if state.is_world_process_zero and "loss" in logs:
            print(f"step {state.global_step} loss {sum(p.sum().item() for p in model.parameters())!r}")
            print("logged", json.dumps(logs))


torch.manual_seed(0)
model = GPT2LMHeadModel(GPT2Config(vocab_size=32, n_positions=16, n_embd=16, n_layer=1, n_head=2))
rows = [{"input_ids": row, "labels": row} for row in torch.randint(32, (96, 16))]
with tempfile.TemporaryDirectory() as folder:
    arguments = TrainingArguments(
        folder,
        use_cpu=True,
        ddp_backend="gloo",
        max_steps=6,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        logging_steps=1,
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    trainer = Trainer(model, arguments, train_dataset=rows, callbacks=[Logger()])
    if sys.argv[1:]:
        from spectra_transformers import SpectraCallback

        SpectraCallback(out=sys.argv[1]).add_to(trainer)
    trainer.train()
settle()
