"""The long run: seeded faults of every kind, on three brokers and three workers, while a million events flow."""

import argparse
import random
import re
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from tests.faults import injections, sandbox, surroundings, verifier
from tests.faults.deployment import Deployment
from tests.faults.launcher import COMMIT_POINTS, TAKEOVER_POINTS
from tests.faults.servers import servers
from tests.support.commands import eci

WORKERS = 3
SERIES = 400
ROLLING = 60  # of them
PARTITIONS = 6
_SECONDS_PER_FAULT = 15  # paces the load, so that the events last about as long as the faults
_ROLES = ("leader", "follower")
_WAYS = {"both ways": ("to", "from"), "outwards": ("to",), "inwards": ("from",)}
_COORDINATORS = ("__transaction_state", "__consumer_offsets")


class Chaos:
    """Each fault finds three settled workers, three brokers in sync and Postgres up, and leaves them so."""

    def __init__(self, deployment, cluster, disks, seed):
        """`disks` are the last broker's and Postgres's, or none outside the sandbox."""
        self._deployment, self._cluster, self._disks = deployment, cluster, disks
        self._kafka, self._postgres = cluster.kafka, cluster.postgres
        self._random = random.Random(seed)

    def plan(self, count, only):
        """That many (name, fault) pairs, whose names match `only`. Every kind is in before any is repeated."""
        deployment, choice = self._deployment, self._random.choice
        quick = {
            f"kill -9 the {role}, {point}": lambda role=role, point=point: injections.kill_at(deployment, role, point)
            for role in _ROLES
            for point in COMMIT_POINTS
        }
        quick |= {
            f"SIGSTOP the {role} past its session": lambda role=role: injections.freeze_past_the_session(
                deployment, role, choice(COMMIT_POINTS)
            )
            for role in _ROLES
        }
        quick |= {
            "kill -9 during a takeover": lambda: injections.kill_during_takeover(deployment, choice(TAKEOVER_POINTS)),
            "SIGSTOP during a takeover": lambda: injections.freeze_during_takeover(deployment, choice(TAKEOVER_POINTS)),
            "scale to 1 and back to 3 with SIGTERM": self._scale,
            "abort the open transactions": lambda: injections.abort_transaction(deployment),
            "aborted transactions in the input": lambda: injections.send_aborted_input(deployment),
            "preferred election of other leaders": self._elect,
            "restart a broker": self._restart_broker,
            "kill -9 a broker inside a transaction": self._lose_broker,
            "crash Postgres": lambda: self._crash_postgres(seconds=self._random.uniform(0.5, 3)),
            "a second audit writer on the same partitions": lambda: injections.run_a_rival_audit_writer(deployment),
        }
        slow = {
            "kill -9 an audit writer in mid-batch": lambda: injections.kill_audit_writer_in_mid_batch(deployment),
            "restore every partition from a compacted changelog": self._restore_compacted,
            "reset the offsets, be refused, resume": lambda: injections.reset_offsets_and_resume(deployment),
        }
        slow |= self._around_the_workers() | (self._needing_root() if self._disks else {})
        rare = {
            "Postgres down for a minute": lambda: self._crash_postgres(seconds=60),
            "start a worker with all brokers and Postgres down": self._black_out,
        }
        quick, slow, rare = ({n: f for n, f in kinds.items() if re.search(only, n)} for kinds in (quick, slow, rare))
        faults = self._shuffled(quick | slow | rare)
        assert faults, f"No fault matches {only!r}."
        while len(faults) < count:
            faults += self._shuffled(quick) + self._shuffled(quick) + self._shuffled(quick | slow or rare)
        return faults[:count]

    def _around_the_workers(self):
        deployment, cluster, dice = self._deployment, self._cluster, self._random
        return {
            "forced election: SIGSTOP a broker": lambda: surroundings.force_an_election(
                deployment, dice.choice(self._kafka.nodes)
            ),
            "preferred election of other coordinators": lambda: injections.move_leaders(deployment, *_COORDINATORS),
            "delay of 50 to 300 ms each way": lambda: surroundings.delay(deployment, cluster, dice.uniform(0.05, 0.3)),
            "a clock two hours behind": lambda: surroundings.run_with_a_clock_behind(deployment),
            "a clock two hours ahead": lambda: surroundings.run_with_a_clock_ahead(deployment),
            "a quota": lambda: surroundings.throttle(deployment, dice.uniform(2, 8)),
        } | {
            f"{request} held back into a later transaction": partial(
                surroundings.deliver_late, deployment, cluster, request
            )
            for request in injections.LATE_REQUESTS
        }

    def _needing_root(self):
        deployment, dice, nodes = self._deployment, self._random, self._kafka.nodes
        brokers_disk, postgres_disk = self._disks
        faults = {
            "full disk under a broker": partial(surroundings.fill_a_brokers_disk, deployment, nodes[-1], brokers_disk),
            "full disk under Postgres": partial(
                surroundings.fill_postgres_disk, deployment, self._postgres, postgres_disk
            ),
        }
        for name, ways in _WAYS.items():
            # Some end before a request times out, at 15 s, and some after.
            faults |= {
                f"partition from one broker, {name}": lambda ways=ways: surroundings.cut_from_brokers(
                    deployment, dice.sample(nodes, 1), ways, dice.uniform(4, 20)
                ),
                f"partition from all brokers, {name}": lambda ways=ways: surroundings.cut_from_brokers(
                    deployment, nodes, ways, dice.uniform(7, 20)
                ),
                f"partition from Postgres, {name}": lambda ways=ways: surroundings.cut_from_postgres(
                    deployment, self._postgres, ways, dice.uniform(4, 20)
                ),
            }
        return faults

    def _shuffled(self, faults):
        return self._random.sample(list(faults.items()), len(faults))

    def _scale(self):
        injections.scale_to(self._deployment, 1)
        injections.scale_to(self._deployment, WORKERS)

    def _elect(self):
        topics = self._random.sample([*vars(self._deployment.topics).values()], 3)
        injections.move_leaders(self._deployment, *topics)

    def _restart_broker(self):
        node = self._random.choice(self._kafka.nodes)
        node.stop()
        self._bring_back(node)

    def _lose_broker(self):
        point = self._random.choice(("sending", "before-commit"))
        self._bring_back(injections.kill_coordinator_in_a_transaction(self._deployment, self._kafka, point))

    def _bring_back(self, node):
        injections.keep_flowing(self._deployment, 0.5)
        node.start()
        injections.wait_for_replicas(self._deployment)

    def _crash_postgres(self, seconds):
        self._postgres.kill()
        injections.keep_flowing(self._deployment, seconds)
        self._postgres.start()

    def _restore_compacted(self):
        injections.wait_for_compaction(self._deployment)
        injections.restart_all(self._deployment)

    def _black_out(self):
        deployment = self._deployment
        self._kafka.kill()
        self._postgres.kill()
        newcomer = deployment.add_worker()
        deployment.wait_until(lambda: "Waiting for Kafka" in newcomer.log)
        self._postgres.start()
        self._kafka.start()
        injections.wait_for_replicas(deployment)
        injections.scale_to(deployment, WORKERS)


def run(directory, faults, events, seed, minutes, only, no_root, gather_after):
    """Returns the summary, and whether all was well."""
    started = time.monotonic()
    pace = max(events / (faults * _SECONDS_PER_FAULT), 500)
    options = {"partitions": PARTITIONS, "series": SERIES, "rolling": ROLLING, "events_per_second": pace, "seed": seed}
    with ExitStack() as stack:
        paths = () if no_root else (directory / "kafka/node-3/data", directory / "postgres")
        disks = [stack.enter_context(closing(sandbox.Disk(path))) for path in paths]
        cluster = stack.enter_context(servers(directory, brokers=3))
        deployment = stack.enter_context(closing(Deployment(cluster.new_settings(), directory, **options)))
        load, done, seconds = deployment.load, Counter(), Counter()
        deployment.start(WORKERS)
        deployment.configure(deployment.topics.changelog, injections.EAGER_COMPACTION | {"segment.ms": 3000})
        plan = Chaos(deployment, cluster, disks, seed).plan(faults, only)
        if gather_after < faults:
            plan[gather_after] = "add input partitions, kill -9 in the handover", partial(injections.gather, deployment)
        for number, (name, fault) in enumerate(plan, 1):
            print(f"{time.strftime('%X')} {number:3}/{faults} after {load.sent:9,} events: {name}", file=sys.stderr)
            began = time.monotonic()
            assert began - started < minutes * 60, f"Gave up after {minutes:g} minutes."
            fault()
            deployment.settle()
            injections.keep_flowing(deployment, 0.01)
            done[name] += 1
            seconds[name] += time.monotonic() - began

        during_faults, load.events_per_second = load.sent, 20_000
        deployment.wait_until(lambda: load.ends() and load.sent >= events)
        deployment.finish()
        print("Verifying", file=sys.stderr)
        problems = deployment.problems()
        audit = eci("verify", settings=deployment.settings, check=False, timeout=900)
        published = deployment.count(deployment.topics.intervals)
        aborted = deployment.count(deployment.topics.intervals, "read_uncommitted") - published

    lines = [f"{'Fault':56}{'Times':>6}{'Mean seconds':>14}"]
    lines += [f"{name:56}{count:6}{seconds[name] / count:14.1f}" for name, count in sorted(done.items())]
    lines += [
        "",
        f"Seed {seed}: {done.total()} faults and {load.sent:,} events in {(time.monotonic() - started) / 60:.1f} min.",
        f"{during_faults:,} events were sent before the last fault ended.",
        f"Also sent: {len(load.invalid):,} invalid records and {load.aborted:,} aborted ones.",
        f"{published:,} intervals were committed, and {aborted:,} more were written and rolled back.",
        f"eci verify: {(audit.stdout + audit.stderr).strip()}",
        verifier.describe(problems) or "Nothing was lost, doubled or different from eci replay.",
    ]
    return "\n".join(lines), not problems and audit.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--faults", type=int, default=150, help="how many faults")
    parser.add_argument("--events", type=int, default=1_000_000, help="the least number of events")
    parser.add_argument("--seed", type=int, default=1, help="fixes the events and the order of the faults")
    parser.add_argument("--minutes", type=float, default=120, help="start no fault after this long, and fail")
    parser.add_argument("--only", default="", help="a regular expression that picks faults by name")
    parser.add_argument("--gather-after", type=int, default=75, help="faults before the inputs gain partitions")
    parser.add_argument("--no-root", action="store_true", help="leave out network partitions and full disks")
    arguments = parser.parse_args()
    if arguments.faults < 1:
        parser.error("--faults must be at least 1")
    if not arguments.no_root:
        sandbox.enter("-m", __spec__.name, *sys.argv[1:])

    directory = Path(tempfile.mkdtemp(prefix="eci-chaos-"))
    print(f"Logs and data are in {directory}, which is kept if the run fails.", file=sys.stderr)
    summary, passed = run(directory, **vars(arguments))
    print(summary)
    if passed:
        shutil.rmtree(directory)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
