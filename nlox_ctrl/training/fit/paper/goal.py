"""What the user adds to the paper's loss, and where it is computed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from nlox_ctrl.core.arrays import Array
    from nlox_ctrl.observer.model import Model
    from nlox_ctrl.training.engines.compiled.fastmath import Floats
    from nlox_ctrl.training.engines.compiled.paper import Batch, Kernel
    from nlox_ctrl.training.fit.paper.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Goal:
    """With no `device` the compiled engine serves. A `penalty` needs one, and the `model`."""

    weights: Array | float = 1.0
    penalty: Callable[..., Any] | None = None
    model: Model | None = None
    device: str | None = None

    def settings(self) -> dict[str, Any]:
        """Return what a checkpoint must have been made with. It is empty for the paper's loss."""
        weights = {"weights": np.ravel(self.weights).tolist()} if np.any(self.weights != 1) else {}
        return weights | ({} if self.penalty is None else {"penalty": True})

    def learner(self, kernel: Kernel, parameters: Floats, scalings: Sequence[Scaling]) -> Any:
        from nlox_ctrl.training.engines.compiled.paper import Learner

        kernel.weights[:] = self.weights
        if self.device is None:
            return Learner(kernel, parameters)
        from nlox_ctrl.training.engines.paper import TorchLearner

        return TorchLearner(kernel, parameters, self.device, self._batch_penalty(scalings))

    def _batch_penalty(self, scalings: Sequence[Scaling]) -> Any:
        if self.penalty is None or self.model is None:
            return None
        from nlox_ctrl.training.engines.penalty import Penalty

        model, penalty = self.model, Penalty(self.penalty, self.model)
        maps = [
            s.from_standard(g) for s, g in zip(scalings, (model.y, model.u, model.x), strict=True)
        ]
        # A penalty is meant for errors over the range, and this loss has them in another unit.
        scale = float(np.mean((model.x.span / scalings[2].unit) ** 2))

        def of_batch(x_hat: Any, batch: Batch) -> Any:
            y, u = (
                (np.concatenate(s) - m[1]) / m[0]
                for s, m in zip((batch.y, batch.u), maps, strict=False)
            )
            gain, offset = map(x_hat.new_tensor, maps[2])
            standard, window = (x_hat.flatten(0, 1) - offset) / gain, x_hat.shape[1]
            standard.register_hook(penalty.check_gradient)
            lengths = [window] * len(x_hat) if batch.lengths is None else batch.lengths
            stretches = [(i * window, i * window + int(n)) for i, n in enumerate(lengths)]
            return scale * penalty(standard, y, u, stretches)

        return of_batch
