"""The parts of `benchmarks.safety`. They know streamroute only by its public API and its documents."""
