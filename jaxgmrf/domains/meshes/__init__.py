"""The parts of `Mesh`: making and checking cells, finite elements, and locating points."""
