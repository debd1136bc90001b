"""The demo's outcome as text."""

from ema_lab.demo.story import Outcome
from ema_node.spec.quantity import format_bytes


def summarise(outcome: Outcome) -> str:
    """The counts come first, because a busy machine changes the speed and hardly changes them."""
    stock, ema = outcome.stock, outcome.ema
    rows = (
        ("Requests running at once, on average", stock.running_requests, ema.running_requests, 1),
        ("Preemptions", stock.preemptions, ema.preemptions, 0),
        ("Pauses, which keep a request's KV", stock.pauses, ema.pauses, 0),
        ("Tokens recomputed", stock.recomputed_tokens, ema.recomputed_tokens, 0),
        ("Steps to finish", stock.steps, ema.steps, 0),
        ("Tokens a second", outcome.alone_tokens_per_s, outcome.shared_tokens_per_s, 0),
    )
    table = "\n".join(f"{name:38}{a:7.{digits}f}{b:7.{digits}f}" for name, a, b, digits in rows)
    gain = outcome.shared_tokens_per_s / outcome.alone_tokens_per_s
    ratios = " and ".join(f"{ratio:.2f}×" for ratio in outcome.speed_ratios)
    tokens = (
        "the same as" if outcome.tokens_identical else "DIFFERENT (see docs/operations.md) from"
    )
    return f"""
{"":38}{"stock":>7}{"EMA":>7}
{table}

Speed    {gain:.2f}× stock's, with {format_bytes(outcome.borrowed_bytes)} borrowed, \
on {outcome.device} in {outcome.dtype}
Noise    the rounds gave {ratios}; other work can move the speed further
Reclaim  {format_bytes(outcome.reclaimed_bytes)} went back, \
{1000 * outcome.reclaim_s:.0f} ms after each recall on average
Tokens   {tokens} stock's, while borrowing and through the reclaim

The counts hardly depend on the machine's speed. `ema bench` times with care."""
