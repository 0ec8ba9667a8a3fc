"""What became of the updates, as the status message reports it on MQTT and on Kafka."""

from streamroute.messages import UpdateResult


class UpdateCounts(dict[str, int]):
    def __init__(self) -> None:
        super().__init__(applied=0, rejected=0, shed=0, dropped_values=0)

    def add(self, result: UpdateResult) -> None:
        self["applied"] += result.applied
        self["rejected"] += len(result.rejected)
        self["dropped_values"] += result.dropped_values
