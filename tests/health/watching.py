"""Feeds for the tests of health. Times are in hours from a Monday."""

import random

from eci_stream.engine.events import forecast_event, label_event

HOUR, DAY, WEEK = 3_600_000, 24, 168
MONDAY = 1_767_571_200_000


def at(hour):
    return MONDAY + round(hour * HOUR)


def forecasts(hours, issued=lambda hour: hour - 1, series="a", **more):
    return [forecast_event(series, at(hour), 100.0, at(issued(hour)), **more) for hour in hours]


def labels(hours, observed=lambda hour: hour, series="a", offset=0, change=lambda hour, value: value):
    return [
        label_event(series, at(hour + offset), change(hour, random.Random(hour).gauss(100, 2)), at(observed(hour)))
        for hour in hours
    ]


def day_ahead(hour):
    return hour // DAY * DAY - 12


def states(watched, series="a"):
    return [change.state for _, change in watched.changes if change.series == series]


def raised(watched, state):
    """The hour at which the state was first published, and why."""
    when, change = next(one for one in watched.changes if one[1].state == state)
    return (when - MONDAY) / HOUR, change.detail
