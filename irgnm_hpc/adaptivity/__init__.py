"""Error estimates, and the meshes that follow from them."""
