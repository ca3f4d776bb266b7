"""Finds faces and number plates, and makes them unreadable."""
