from tests.brokers import certificates, start_mosquitto  # noqa: F401
