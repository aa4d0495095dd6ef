"""The batch job: the cluster, the model's broadcast, tasks, and publishing their output."""
