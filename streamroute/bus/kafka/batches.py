"""Unpacks fetched batches in aiokafka's place, which fails for ever on one that it cannot read."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, NamedTuple

from aiokafka.consumer.fetcher import FetchResult


class Unreadable(NamedTuple):
    """Stands among the records for those from `first` to `offset`."""

    topic: str
    partition: int
    first: int
    offset: int
    cause: str
    timestamp: int = -1

    def __str__(self) -> str:
        offsets = f"offset {self.first}" + (f" to {self.offset}" if self.offset > self.first else "")
        return f"{self.topic}, partition {self.partition}, {offsets}, was passed over: {self.cause}"


class FetchedBatches(OrderedDict[Any, Any]):
    """Where a consumer's fetcher keeps what it has fetched of each partition."""

    def __init__(self, consumer: Any) -> None:
        super().__init__()
        self._consumer = consumer
        self._failed_at: dict[Any, int] = {}

    def __setitem__(self, partition: Any, result: Any) -> None:
        if isinstance(result, FetchResult):
            source = result._partition_records  # noqa: SLF001
            end = self._consumer.highwater(partition)
            source._records_iterator = self._unpack(partition, source, end)  # noqa: SLF001
        super().__setitem__(partition, result)

    def _unpack(self, partition: Any, source: Any, end: int) -> Iterator[Any]:
        batches = source._records  # noqa: SLF001
        while batches.has_next():
            batch = None
            try:
                batch = batches.next_batch()
                if not batch.validate_crc():
                    raise ValueError("the checksum is wrong")
                for record in () if batch.is_control_batch else batch:
                    if record.offset >= source.next_fetch_offset:
                        made = source._consumer_record(partition, record)  # noqa: SLF001
                        source.next_fetch_offset = record.offset + 1
                        yield made
                source.next_fetch_offset = max(source.next_fetch_offset, batch.next_offset)
            except Exception as error:  # each codec has errors of its own
                first = source.next_fetch_offset
                # It may have been damaged on the way, so it is fetched once more.
                if self._failed_at.get(partition) == first:
                    after = max(first + 1, _end_of(batch, batches, end))
                    source.next_fetch_offset = after
                    cause = f"it cannot be read ({type(error).__name__}: {error})"[:200]
                    yield Unreadable(partition.topic, partition.partition, first, after - 1, cause)
                self._failed_at[partition] = first
                return


def _end_of(damaged: Any, later: Any, end: int) -> int:
    """What a damaged batch says of its own length must not cost the batches after it."""
    try:
        return min(damaged.next_offset, later.next_batch().base_offset if later.has_next() else end)
    except Exception:
        return 0
