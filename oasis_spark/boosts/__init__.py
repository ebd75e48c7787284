"""All that only the paper's design needs. `kind` declares it to the core."""
