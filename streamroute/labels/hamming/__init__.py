"""Hamming labels: codes from alternating cuts, for the networks where they are proved exact."""

from streamroute.labels.hamming.certification import certify
from streamroute.labels.hamming.distance import Hamming, code_distance, no_codes
