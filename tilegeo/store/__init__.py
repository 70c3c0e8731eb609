"""All that is written to the output path: the result, the work kept for resuming, and the lock."""
