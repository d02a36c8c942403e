//! Block trace readers, analysis, simulation and replay.
