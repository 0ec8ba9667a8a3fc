"""Learns how fast the roads are driven, from the fleet's matched positions."""

from streamroute.speeds.learning.learner import Learner
