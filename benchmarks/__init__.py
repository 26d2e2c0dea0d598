"""Speed, memory and colors, each as a ratio to a peer in the same run."""
