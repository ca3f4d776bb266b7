"""A dataset project: its settings, its recordings, the plan of jobs, and DVC."""
