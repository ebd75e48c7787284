"""What boosts add to a readout: sums over each producer's edges and feedback. Start at `plugin`."""
