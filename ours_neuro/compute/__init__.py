"""The memory budget, tasks, clusters, and block access to a matrix."""
