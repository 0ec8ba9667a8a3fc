"""The bus on Kafka."""

from streamroute.bus.interface import TooLarge
from streamroute.bus.kafka.batches import Unreadable
from streamroute.bus.kafka.bus import SIGN_OF_LIFE_S, correlation_headers, correlation_of, open_kafka
from streamroute.bus.kafka.clients import (
    FAILURES,
    REQUEST_S,
    ConsumerBroke,
    cause_of,
    fetch,
    new_consumer,
    started,
    within_deadline,
)
from streamroute.bus.kafka.topics import LAYOUTS, TopicLayout, Topics, is_private, open_topics
from streamroute.bus.kafka.writer import RECORD_BYTES, Headers, Writer, encode_in_parts, open_writer
