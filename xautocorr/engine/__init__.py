"""How work is spread over blocks: one reduction over steps, one map over series."""
