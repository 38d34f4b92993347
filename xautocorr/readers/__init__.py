"""Open users' files, with the conventions of the codes that wrote them."""
