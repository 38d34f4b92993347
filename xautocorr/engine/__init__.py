"""The engine spreads work over blocks: it reduces over steps, and maps over series."""
