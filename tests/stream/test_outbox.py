"""The worker packs its own record batches. They must be those that aiokafka would pack."""

from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.record.default_records import DefaultRecordBatch
from hypothesis import given
from hypothesis import strategies as st

from eci_stream.kafka.outbox import Outbox
from eci_stream.machine.pieces import Pieces

NOW = 1_772_366_400_000
PRODUCER = (2**40, 7, 123_456)
# A length takes another byte at 64 and at 8,192.
sized = st.sampled_from([0, 1, 57, 58, 63, 64, 8185, 8191, 8192]).map(lambda size: b"x" * size) | st.binary(max_size=9)


def built(batch):
    batch._set_producer_state(*PRODUCER)
    return bytes(batch._build())


@given(st.lists(st.tuples(sized, st.none() | sized), min_size=1, max_size=12), st.integers(0, 12), st.booleans())
def test_a_batch_has_aiokafkas_bytes(records, loose, many):
    records += [(b"k", b"v")] * 70 * many
    outbox, theirs = Outbox(NOW, records[:loose]), BatchBuilder(10**6, 0, is_transactional=1)
    outbox.add_all(Pieces.of([piece for record in records[loose:] for piece in record]))
    for key, value in records:
        theirs.append(timestamp=NOW, key=key, value=value)
    assert list(map(built, outbox.batches)) == [built(theirs)]


def test_records_keep_their_order_in_batches_that_a_broker_takes_and_a_large_one_goes_alone():
    records = [(b"%d" % number, b"v" * (600_000 if number == 1500 else 300)) for number in range(3000)]
    outbox = Outbox(NOW, records[:10])
    outbox.add_all(Pieces.of([piece for record in records[10:2990] for piece in record]))
    for key, value in records[2990:]:
        outbox.add(key, value)
    batches = list(map(built, outbox.batches))
    assert [(one.key, one.value) for batch in batches for one in DefaultRecordBatch(batch)] == records
    sizes = [(batch.record_count(), len(data)) for batch, data in zip(outbox.batches, batches, strict=True)]
    assert len(sizes) == 5 and [count for count, size in sizes if size > 400_000] == [1]
