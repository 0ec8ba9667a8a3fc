"""What the service keeps on disk, so that a crash loses nothing."""

from streamroute_services.mqtt.state.database import StateInUse
from streamroute_services.mqtt.state.store import Store, StoredEvent
