"""The one way in: from the user's containers and options to readable chains."""
