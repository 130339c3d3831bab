from unittest import mock

from eci_stream.backtest import direct


def only_the_engine():
    """While this patch holds, the shortcut finds no series plain."""
    plan_of = direct.plan_of

    def empty_plan(schedule, kernel, policy):
        every = schedule.columns.series.codes[[*schedule.forecasts, *schedule.labels]]
        return direct.Plan(every, *(column[:0] for column in plan_of(schedule, kernel, policy)[1:]))

    return mock.patch.object(direct, "plan_of", empty_plan)
