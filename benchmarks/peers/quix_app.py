"""The join on Quix Streams, exactly once, with its state in RocksDB and a changelog."""

from quixstreams import Application, State

from benchmarks.peers import join
from benchmarks.peers.arguments import read_arguments


def calibrate(event: join.Json, store: State) -> list[join.Json]:
    state = store.get("state") or join.new_state()
    published = join.apply(state, event)
    store.set("state", state)
    return [each for each in published if each]


def main() -> None:
    given = read_arguments()
    app = Application(
        given.brokers,
        consumer_group=given.app,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=given.commit_ms / 1000,
        max_partition_buffer_size=100_000,  # or it pauses partitions, and fetches their records again
        state_dir=f"{given.app}.state",
        loglevel="WARNING",
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        producer_extra_config={"linger.ms": 100},
    )
    intervals, outcomes = app.topic(given.intervals), app.topic(given.outcomes)
    # concat merges its topics by timestamp.
    events = app.dataframe(app.topic(given.forecasts)).concat(app.dataframe(app.topic(given.labels)))
    events.apply(calibrate, stateful=True, expand=True).to_topic(
        lambda published, *_: outcomes if "kind" in published else intervals
    )
    app.run()


if __name__ == "__main__":
    main()
