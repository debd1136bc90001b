"""The evaluation in the EMA paper, rerun in the simulator: what `make paper` runs."""
