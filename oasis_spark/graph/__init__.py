"""GraphFrames: the profile of a graph, and clusters fit for an experiment."""
