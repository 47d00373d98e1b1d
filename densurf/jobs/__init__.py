"""Run a job over many replicates: on threads or a cluster, with progress and checkpoints."""
