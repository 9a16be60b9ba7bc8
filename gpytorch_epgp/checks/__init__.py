"""How a fit checks itself, and how it says what it found."""
