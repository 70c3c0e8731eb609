"""The statistical model y = s + A x + e: its terms and groups, and how they are fitted."""
