"""The paper's observer in plain PyTorch, straight from its equations."""

from itertools import pairwise

import torch


def perceptron(inputs, width, outputs):
    layers = []
    for n, m in pairwise([inputs, width, width, width, outputs]):
        layers += [torch.nn.Linear(n, m), torch.nn.Tanh()]
    return torch.nn.Sequential(*layers[:-1])


class Eager(torch.nn.Module):
    def __init__(self, a, b, ts, inputs, width, outputs):
        super().__init__()
        self.register_buffer("a", torch.tensor(a, dtype=torch.float32))
        self.register_buffer("b", torch.tensor(b, dtype=torch.float32))
        self.ts = ts
        self.omega = perceptron(len(a), width, len(a) * inputs)
        self.decoders = torch.nn.ModuleList(perceptron(len(a), width, n) for n in outputs)

    def forward(self, y, u):
        """Filter the whole run, then decode it at once."""
        return self.decode(torch.stack(list(self.filtered(y, u))))

    def stepwise(self, y, u):
        """Estimate one sample after another, as the equations are written."""
        return torch.stack([self.decode(z) for z in self.filtered(y, u)])

    def filtered(self, y, u):
        z = self.a.new_zeros(len(self.a))
        for y_k, u_k in zip(y, u, strict=True):
            yield z
            omega = self.omega(z).reshape(len(z), len(u_k))
            z = z + self.ts * (self.a @ z + self.b @ y_k + omega @ u_k)

    def decode(self, z):
        return torch.cat([decoder(z) for decoder in self.decoders], dim=-1)

    def load_flat(self, flat):
        """Take the kernel's parameters, whose weights are stored [in][out]."""
        pieces = torch.tensor(flat).split([p.numel() for p in self.parameters()])
        for parameter, piece in zip(self.parameters(), pieces, strict=True):
            parameter.data.copy_(piece.reshape(parameter.t().shape).t())
        return self


def flattened(tensors):
    return torch.cat([tensor.detach().t().flatten() for tensor in tensors]).numpy()
