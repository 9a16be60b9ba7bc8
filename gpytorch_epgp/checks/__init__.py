"""Checks of a finished model against its data and its system. They see nothing of how it was trained."""
