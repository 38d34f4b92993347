"""How functions are compiled and cached, and the vector arithmetic of the hot loops."""
