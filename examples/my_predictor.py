"""A forecast of your own, for `planner.predictor`: the next steps will be like the last."""

import numpy as np


class LastStep:
    def observe(self, demand: np.ndarray) -> None:
        self.last = demand

    def forecast(self) -> np.ndarray:
        return self.last
