"""The experiment's folder: its runs and their manifests, the lock, and publishing."""
