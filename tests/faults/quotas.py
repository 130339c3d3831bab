"""Kafka's client quotas."""

import asyncio

from aiokafka.client import AIOKafkaClient
from kafka.protocol.admin import AlterClientQuotasRequest, AlterClientQuotasResponse

from eci_stream.kafka.wire import Exchange


def set_quota(brokers, bytes_per_second):
    """On the worker's client id. None lifts it."""
    entry = AlterClientQuotasRequest.EntryData
    change = entry.OpData(key="producer_byte_rate", value=bytes_per_second or 0, remove=bytes_per_second is None)
    worker = entry.EntityData(entity_type="client-id", entity_name="eci-worker")
    request = AlterClientQuotasRequest(entries=[entry(entity=[worker], ops=[change])])

    async def alter():
        client = AIOKafkaClient(bootstrap_servers=brokers)
        await client.bootstrap()
        try:
            return await client.send(client.get_random_node(), Exchange(request, AlterClientQuotasResponse, 0, 1))
        finally:
            await client.close()

    assert [answer.error_code for answer in asyncio.run(alter()).entries] == [0]
