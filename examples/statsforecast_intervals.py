"""From a statsforecast forecast to calibrated intervals. Needs `pip install statsforecast`, and no Kafka."""

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import Naive, SeasonalNaive

from eci_stream import Calibration, replay

DAYS, AHEAD = 500, 7

random = np.random.default_rng(7)
days = pd.date_range("2025-01-01", periods=DAYS)
weekly = days.day_of_week / 10
sales = pd.concat(
    pd.DataFrame({"unique_id": shop, "ds": days, "y": size * (1 + weekly + random.normal(0, 0.05, DAYS))})
    for shop, size in {"north": 200, "south": 900}.items()
)

# The forecasts that the models would have made on each past day, and those for the week to come.
forecaster = StatsForecast([Naive(), SeasonalNaive(season_length=7)], freq="D")
past = forecaster.cross_validation(df=sales, h=AHEAD, n_windows=400)
future = forecaster.forecast(df=sales, h=AHEAD).assign(cutoff=days[-1])

backtest = replay(pd.concat([past, future], ignore_index=True), Calibration(levels=[0.9], floor=0))
for model, result in backtest.models.items():
    score = result.score()
    print(f"{model}: covered {score.coverage:.1%} of {score.n:,}, mean width {score.mean_width:,.0f}")

coming = backtest.to_frame().tail(len(future))
columns = ["unique_id", "ds", "SeasonalNaive", "SeasonalNaive-lo-90", "SeasonalNaive-hi-90"]
print(coming[columns].to_string(index=False, float_format="{:.0f}".format))
