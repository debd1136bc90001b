"""The state machine that real engines, the simulator and the tests share. Start at `member.py`."""
