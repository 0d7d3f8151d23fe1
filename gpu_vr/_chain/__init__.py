"""The problem in discrete time, the programs that it becomes for the path kernel, and its pilot paths."""
