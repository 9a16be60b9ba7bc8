"""From tables to checked measurements, their noise, and rows of a regression."""
