"""Users' files, opened as the codes that wrote them mean them."""
