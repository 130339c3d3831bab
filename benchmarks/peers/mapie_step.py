"""Prints the seconds per step of MAPIE's ACI in each of RUNS runs. Standard input holds [forecasts, actuals] as JSON.

One call adapts to a whole run. It issues and judges each interval inside, and is spared the update of its scores.
"""

import json
import sys
import time
import warnings

import numpy as np
from mapie.regression import TimeSeriesRegressor
from sklearn.base import BaseEstimator, RegressorMixin

_CALIBRATION_ROWS = 100


class GivenForecast(RegressorMixin, BaseEstimator):
    """The forecast is the only feature, so no time goes to a model."""

    def fit(self, features: np.ndarray, actuals: np.ndarray) -> "GivenForecast":
        self.fitted_, self.n_features_in_ = True, 1
        return self

    def predict(self, features: np.ndarray) -> np.ndarray:
        return features[:, 0]


def seconds_per_step(features: np.ndarray, actuals: np.ndarray) -> float:
    past, future = slice(_CALIBRATION_ROWS), slice(_CALIBRATION_ROWS, None)
    model = TimeSeriesRegressor(GivenForecast().fit(features, actuals), method="aci", cv="prefit")
    model.fit(features[past], actuals[past])
    model.predict(features[:1], confidence_level=0.9)
    started = time.process_time()
    model.adapt_conformal_inference(features[future], actuals[future], gamma=0.01)
    seconds = time.process_time() - started
    if any(start == now for start, now in model.current_alpha.items()):
        raise RuntimeError("MAPIE did not adapt.")
    return seconds / len(actuals[future])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    forecasts, actuals = np.array(json.load(sys.stdin))
    print(json.dumps([seconds_per_step(forecasts[:, None], actuals) for _ in range(int(sys.argv[1]))]))
