"""Connects an agent to the broker, its peers and its memory sides, over sockets. No torch here."""
