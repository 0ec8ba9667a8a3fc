"""A simulated storm and fleet, played over the real bus. Only `terminal` and `canvas` draw."""

from streamroute_services.demo.run import run_demo
