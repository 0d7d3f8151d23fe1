"""The thin launch layer: devices, the compile cache, memory plans, batches and the backward loop. Private."""
