"""Prints an alert whenever an actual leaves its band.

It needs a running worker, found through ECI_BROKERS. Usage: python alert_on_miss.py [SERIES_GLOB]
"""

import sys
from contextlib import suppress

from eci_stream import subscribe_outcomes


def main(series: str) -> None:
    # With a group, a restart goes on from where the last run stopped.
    with subscribe_outcomes(series, group="example-alerts") as outcomes:
        print(f"Watching {series}", file=sys.stderr)
        for outcome in outcomes:
            if outcome["kind"] != "settled" or outcome["status"] == "warming" or outcome["superseded"]:
                continue
            widest = outcome["intervals"][-1]
            if widest["missed"]:
                print(
                    f"ALERT {outcome['series']} at {outcome['time']}: {outcome['actual']} is {widest['missed']} "
                    f"its {widest['level'] * 100:g}% band, {widest['lower']} to {widest['upper']}",
                    flush=True,
                )


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main(sys.argv[1] if len(sys.argv) > 1 else "*")
