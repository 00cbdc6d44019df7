"""What runs on the graph: the log density, forward simulation, moves of counts and starting points."""
