"""What torch.compile must know. Saying it loads the compiler, so this is imported when tracing."""

import torch

from torchbilevel.projectors import linear

torch.compiler.allow_in_graph(linear.differentiable)
