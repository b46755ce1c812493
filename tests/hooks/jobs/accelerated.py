"""Five iterations of accelerate's DDP, each of two micro-batches."""

import torch
from accelerate import Accelerator

accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
torch.manual_seed(0)
model = torch.nn.Linear(64, 64)
model, optimizer = accelerator.prepare(model, torch.optim.Adam(model.parameters()))
torch.manual_seed(1 + accelerator.process_index)
for micro_batch in range(10):
    with accelerator.accumulate(model):
        loss = model(torch.randn(8, 64)).square().mean()
        accelerator.backward(loss)
        optimizer.step()
        optimizer.zero_grad()
    accelerator.print(f"micro-batch {micro_batch} loss {loss.item()!r}")
