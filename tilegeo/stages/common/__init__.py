"""The values that travel along the edges of the graph, and the steps that several stages take."""
