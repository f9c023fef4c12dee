"""Where the responses lie: in time, in space or on a graph."""
