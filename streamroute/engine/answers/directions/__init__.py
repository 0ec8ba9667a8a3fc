"""Turn-by-turn directions, with OSRM's types and modifiers."""

from streamroute.engine.answers.directions.steps import directions
