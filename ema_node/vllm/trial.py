"""The short request with which an engine checks itself, as a scheduler would send it."""

from itertools import count, islice
from typing import Any

from vllm import SamplingParams
from vllm.v1.core.sched.output import NewRequestData, SchedulerOutput

from ema_node.spec.geometry import Geometry
from ema_node.vllm import groups
from ema_node.vllm.groups import Group
from ema_node.vllm.releases import Kind

NUM_STEPS = 4  # the prompt, and then one token at a time
_NUM_WORDS = 31
_NAME = "_ema_self_check"


class Trial:
    """It spans two blocks if the engine's limits allow. With no `num_tokens` it cannot run."""

    def __init__(self, config: Any, found: list[Group], geometry: Geometry) -> None:
        streamed = groups.streamed(found)
        assert streamed is not None
        self._streamed = streamed
        self._lookahead = config.num_lookahead_tokens
        self._num_drafts = config.num_speculative_tokens
        window = geometry.windows[1]
        later_tokens = NUM_STEPS - 1 + self._lookahead
        for num_blocks in (min(2, len(window)), 1):
            room = min(num_blocks * streamed.block_tokens, config.model_config.max_model_len - 1)
            self.num_tokens = min(
                streamed.block_tokens + 1,
                room - later_tokens,
                config.scheduler_config.max_num_batched_tokens - self._num_drafts,
            )
            self._tables = _tables(found, self.num_tokens + later_tokens, self._num_drafts)
            self.own_blocks = [block for table in self._tables for block in table]
            if max(self.own_blocks, default=0) < window.start:
                break
        else:
            self.num_tokens = 0
        self.homes = self._tables[streamed.index]
        self.addresses = [window[-1], window[0]][: len(self.homes)]

    def tokens_of(self, step: int) -> tuple[int, int]:
        """The start and the end of what a step writes."""
        return step and self.num_tokens + step - 1, self.num_tokens + step + self._lookahead

    def step(self, step: int, streamed: bool) -> Any:
        output, prompt = SchedulerOutput.make_empty(), _prompt(self.num_tokens)
        if step == 0:
            tables = list(self._tables)
            tables[self._streamed.index] = self.addresses if streamed else self.homes
            request = NewRequestData(
                req_id=_NAME,
                prompt_token_ids=prompt,
                prefill_token_ids=prompt,
                mm_features=[],
                sampling_params=SamplingParams(temperature=0, max_tokens=NUM_STEPS),
                pooling_params=None,
                block_ids=tuple(map(list, tables)),
                num_computed_tokens=0,
                lora_request=None,
            )
            output.scheduled_new_reqs = [request]
        else:
            cached = output.scheduled_cached_reqs
            cached.req_ids, cached.new_block_ids = [_NAME], [None]
            cached.num_computed_tokens, cached.num_output_tokens = [len(prompt) + step - 1], [step]
        output.total_num_scheduled_tokens = 1 if step else len(prompt)
        output.num_scheduled_tokens = {_NAME: output.total_num_scheduled_tokens}
        output.num_common_prefix_blocks = [0] * len(self._tables)
        output.num_spec_tokens_to_schedule = self._num_drafts
        return output

    def ending(self) -> Any:
        output = SchedulerOutput.make_empty()
        output.finished_req_ids = {_NAME}
        return output


def _prompt(num_tokens: int) -> list[int]:
    """A hybrid's block may hold more tokens than a small vocabulary has."""
    return [1 + position % _NUM_WORDS for position in range(num_tokens)]


def _tables(found: list[Group], num_tokens: int, num_drafts: int) -> list[list[int]]:
    """Own blocks for each group, from just above the null block. Each draft has a state."""
    blocks = count(1)
    return [
        list(islice(blocks, max(0, -(-num_tokens // group.block_tokens)) + num_states))
        for group in found
        for num_states in [num_drafts if group.kind is Kind.STATE else 0]
    ]
