"""The recurrent network that a user would otherwise train: `torch.nn.GRU` with Adam."""

import copy
import time

import numpy as np
import torch

from benchmarks.peers_data import validation_error
from nlox_ctrl.core.arrays import as_series
from nlox_ctrl.core.metrics import state_ranges

# The best of rates from 0.007 to 0.05, windows from 5 to 25, batches from 16 to 64, and the mean
# square against its root as the loss, on other runs than the benchmark's.
RATE, BATCH, WINDOW = 0.015, 64, 10
CHECKS = 12


class GRU(torch.nn.Module):
    """Reads the standardised y, the input before it and a cold-start flag; a linear read-out."""

    def __init__(self, runs, parameters):
        super().__init__()
        signals = np.vstack([np.hstack([run.y, run.u]) for run in runs])
        self.shift, self.scale = signals.mean(axis=0), signals.std(axis=0)
        states = np.vstack([run.x for run in runs])
        self.x_shift, self.x_scale = states.mean(axis=0), states.std(axis=0)
        self.y_names, self.u_names = runs[0].y_names, runs[0].u_names
        reads, gives = signals.shape[1] + 1, states.shape[1]
        width = min(
            range(1, 1000),
            key=lambda n: abs(3 * n * (reads + n + 2) + (n + reads + 1) * gives - parameters),
        )
        self.cell = torch.nn.GRU(reads, width)
        self.head = torch.nn.Linear(width + reads, gives)

    def features(self, y, u_prev, cold):
        """Return (samples, runs, features) for signals of shape (runs, samples, channels)."""
        scaled = (np.concatenate([y, u_prev], axis=2) - self.shift) / self.scale
        flag = np.zeros((*y.shape[:2], 1))
        if cold:
            flag[:, 0], scaled[:, 0, y.shape[2] :] = 1, 0
        return _time_first(np.concatenate([scaled, flag], axis=2))

    def forward(self, features, hidden=None):
        outputs, hidden = self.cell(features, hidden)
        return self.head(torch.cat([outputs, features], dim=2)), hidden

    def initial_state(self):
        return None

    @torch.inference_mode()
    def step(self, state, y, u_prev):
        x_hat, state = self(self.features(y[None, None], u_prev[None, None], state is None), state)
        return x_hat.numpy()[0, 0] * self.x_scale + self.x_shift, state

    @torch.inference_mode()
    def run(self, y, u):
        y, u_prev, batched = as_series(y, u, self.y_names, self.u_names, {})
        x_hat = self(self.features(y, u_prev, cold=True))[0].numpy().swapaxes(0, 1)
        return (x_hat if batched else x_hat[0]) * self.x_scale + self.x_shift


def _time_first(array):
    return torch.tensor(array.swapaxes(0, 1), dtype=torch.float32).contiguous()


def train_gru(data, parameters, seconds, seed):
    """Return the network at its best on the validation runs, that error, and when it got there.

    The checks on the validation runs are not charged to its time.
    """
    torch.manual_seed(seed)
    network = GRU(data.training, parameters)
    y, u, x = (np.array([getattr(run, key) for run in data.training]) for key in "yux")
    y, u_prev, _ = as_series(y, u, network.y_names, network.u_names, {})
    features = network.features(y, u_prev, cold=True)
    targets = _time_first((x - network.x_shift) / network.x_scale)
    weights = torch.tensor(network.x_scale / state_ranges(data.training), dtype=torch.float32)
    adam = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
    # Each lane plays runs one after another; staggered starts put a cold start in most batches.
    samples, lanes = len(features), torch.arange(BATCH)
    position = torch.zeros_like(lanes)
    ends = WINDOW * torch.randint(1, samples // WINDOW + 1, (BATCH,))
    playing = lanes % len(x)
    hidden = torch.zeros(1, BATCH, network.cell.hidden_size)
    spent, checks, best = 0.0, 0, (np.inf, 0.0, None)
    while spent < seconds:
        began = time.perf_counter()
        adam.param_groups[0]["lr"] = RATE * min(0.05 + 20 * spent / seconds, 1 - spent / seconds)
        rows = position + torch.arange(WINDOW)[:, None]
        x_hat, hidden = network(features[rows, playing], hidden)
        squares = ((x_hat - targets[rows, playing]) * weights).square().mean(dim=(0, 2))
        adam.zero_grad()
        squares.sqrt().mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        adam.step()
        position += WINDOW
        over = position + WINDOW > ends
        hidden = hidden.detach() * ~over[:, None]
        position[over], ends[over] = 0, samples
        playing[over] = torch.randint(len(x), (int(over.sum()),))
        spent += time.perf_counter() - began
        if spent >= min((checks + 1) / CHECKS, 1) * seconds:
            checks += 1
            error = validation_error(network, data)
            if error < best[0]:
                best = (error, spent, copy.deepcopy(network.state_dict()))
    network.load_state_dict(best[2])
    return network, best[0], best[1]
