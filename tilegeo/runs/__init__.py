"""What the commands call: `run`, `plan`, `status`, `export`, `init` and `deploy`."""
